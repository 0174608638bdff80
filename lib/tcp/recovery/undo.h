// Kept while a reduction may yet prove needless, by timestamps (RFC 3522) or by D-SACK (RFC 3708).
#pragma once

#include <optional>
#include <utility>

#include "cc/controller.h"
#include "tcp/coarse_time.h"
#include "wire/tcp.h"

namespace aceline::tcp {

class undo_point {
public:
    undo_point(cc::controller before, seq32 snd_una) : before_(std::move(before)), from_(snd_una) {}

    const cc::controller& before() const { return before_; }
    void expire_at(instant deadline) { expires_ = deadline; }
    bool expired(instant now) const { return expires_ <= now; }

    void on_retransmission(uint32_t length, coarse_time now) {
        if (resent_bytes_ == 0) {
            first_resent_at_ = now;
        }
        resent_bytes_ += length;
    }
    void on_duplicate_sack(wire::sack_block block) {
        duplicate_bytes_ += block.start.before(from_) ? 0 : block.end.since(block.start);
    }

    bool nothing_resent() const { return resent_bytes_ == 0; }
    bool all_resent_were_duplicates() const {
        return resent_bytes_ != 0 && duplicate_bytes_ >= resent_bytes_;
    }
    // For an ACK of retransmitted data. An echo from before the retransmission shows that the original
    // arrived. Only the first such ACK is evidence.
    bool original_arrived(std::optional<coarse_time> echoed) {
        const std::optional<coarse_time> resent_at = std::exchange(first_resent_at_, std::nullopt);
        return resent_at && echoed && echoed->before(*resent_at);
    }

private:
    cc::controller before_;
    seq32 from_;
    instant expires_ = never;
    std::optional<coarse_time> first_resent_at_;
    uint32_t resent_bytes_ = 0;
    uint32_t duplicate_bytes_ = 0;
};

}  // namespace aceline::tcp
