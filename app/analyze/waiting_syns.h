// SYNs that nothing has followed yet. A scan or a flood holds very many, so they are kept small, and get a
// connection only when something follows or when they are reported.
#pragma once

#include <deque>
#include <unordered_map>
#include <vector>

#include "app/analyze/segment.h"
#include "wire/flow_key.h"

namespace aceline::analyze {

class waiting_syns {
public:
    explicit waiting_syns(const secret& key) : index_(0, wire::flow_hasher(key)) {}

    // `key` has the lower endpoint as its local one. False if it has many SYNs already.
    bool add(const wire::flow_key& key, const segment& syn);
    // Removes those of this key, and returns them in their order.
    std::vector<segment> take(const wire::flow_key& key);

    bool empty() const { return index_.empty(); }
    size_t size() const { return index_.size(); }
    // Of the connection that has waited longest, if there is one.
    wire::flow_key oldest_key() const { return syns_.front().owner->first; }
    uint64_t oldest_first_frame() const { return syns_.front().frame; }
    instant oldest_last_time() const { return syns_[syns_.front().owner->second.newest - dropped_].time; }

private:
    struct chain {
        uint64_t newest = 0;  // a position: the index in syns_, plus dropped_
        uint32_t length = 0;
    };
    using key_index = std::unordered_map<wire::flow_key, chain, wire::flow_hasher>;

    // What the audits read of a SYN.
    struct stored_syn {
        const key_index::value_type* owner = nullptr;  // null once it is taken
        uint64_t earlier = 0;                          // the position of the one before it
        uint64_t frame = 0;
        instant time;
        vantage seen_at;
        seq32 seq;
        uint32_t payload = 0;
        uint32_t timestamp = 0;
        uint16_t flags = 0;
        uint16_t mss = 0;
        uint8_t options = 0;
        wire::ecn_codepoint ecn = wire::ecn_codepoint::not_ect;
        repetition repeats = repetition::none;
        bool from_local = false;
        bool options_cut = false;
        std::optional<tunnel_fields> tunnel;
    };

    std::deque<stored_syn> syns_;  // in the order of their frames; the first is never a taken one
    uint64_t dropped_ = 0;
    key_index index_;
};

}  // namespace aceline::analyze
