// Frames that a capture shows twice, as on a bridge, on a mirror port or in files that were merged.
#pragma once

#include <vector>

#include "app/analyze/segment.h"
#include "base/secret.h"

namespace aceline::analyze {

// The latest frames of all connections, by a hash of the header fields that forwarding leaves alone.
class recent_frames {
public:
    explicit recent_frames(const secret& key);

    // Remembers `sent`, unless it repeats a frame.
    repetition check(const segment& sent);

private:
    struct entry {
        uint64_t hash = 0;
        instant time;
        uint64_t earlier = 0;  // the number of the entry before it in its bucket
        uint8_t hop_limit = 0;
        wire::ecn_codepoint ecn = wire::ecn_codepoint::not_ect;
        bool spent = false;
    };

    uint64_t hash_of(const segment& sent) const;

    secret key_;
    std::vector<entry> ring_;
    std::vector<uint64_t> buckets_;  // the number of the newest entry in each; numbers begin at 1
    uint64_t count_ = 0;
};

// A peer may send the same ACK twice, and a path may duplicate a packet now and then. So a connection's
// repeated frames are left out only once there is evidence that the capture repeats them.
class copy_filter {
public:
    // `from` numbers the sender. True if the segment is to be left out.
    bool is_copy(size_t from, const segment& sent);
    uint64_t copies() const { return copies_; }

private:
    // Where a run of repeated data would go on, for each sender. Its first segment may begin one too.
    std::array<std::optional<seq32>, 2> run_continues_at_;
    uint64_t copies_ = 0;
};

}  // namespace aceline::analyze
