// A rate that several workers share without a lock.
#pragma once

#include "aqm/frame_store.h"
#include "aqm/settings.h"
#include "subscribers/shared_rates.h"

namespace aceline::aqm {

// The bytes that a frame takes on the link.
inline uint32_t framed_length(const settings& config, uint32_t length) {
    const auto bytes = static_cast<uint32_t>(
        std::max(static_cast<int32_t>(length) + config.overhead, static_cast<int32_t>(config.min_frame)));
    if (config.framing == framing::none) [[likely]] {
        return bytes;
    }
    return config.framing == framing::atm ? (bytes + 47) / 48 * 53 : bytes + (bytes + 63) / 64;
}

// One worker's view of a rate. It sends first and books afterwards, then waits for the end of its booking,
// which lies behind those of the other workers. So busy workers take turns, an idle one costs nothing, and
// the total is exact.
class shaper {
public:
    explicit shaper(subscribers::booking_clock& clock) : clock_(&clock) {}

    void set_rate(bit_rate rate) {
        time_per_byte_ = rate ? (uint64_t{8'000'000'000} << fraction_bits) / rate.bits_per_second : 0;
    }
    instant ready_at() const { return ready_at_; }
    // Link time that was not used before `when` is lost.
    void forfeit_until(instant when) { ready_at_ = std::max(ready_at_, when); }

    // Fractions of a nanosecond are carried over to the next call.
    duration time_for(uint32_t bytes) {
        fraction_ += bytes * time_per_byte_;
        const duration cost{fraction_ >> fraction_bits};
        fraction_ &= (uint64_t{1} << fraction_bits) - 1;
        return cost;
    }

    void spend(uint32_t bytes) {
        const duration cost = time_for(bytes);
        ready_at_ += cost;
        unbooked_ += cost;
        turn_bytes_ += bytes;
    }

    // Returns the time spent since the last call.
    duration book() {
        if (unbooked_ > 0s) {
            const instant end = clock_->book(ready_at_ - unbooked_, unbooked_, true) + unbooked_;
            // Yield to the other workers only after a full frame's worth of bytes. Otherwise a worker with
            // small frames would get a smaller share.
            if (turn_bytes_ >= full_frame) {
                turn_bytes_ %= full_frame;
                ready_at_ = end;
            }
        }
        return std::exchange(unbooked_, 0s);
    }

private:
    static constexpr unsigned fraction_bits = 24;  // of a nanosecond

    subscribers::booking_clock* clock_;
    instant ready_at_{};
    duration unbooked_{};
    uint64_t time_per_byte_ = 0;
    uint64_t fraction_ = 0;
    uint32_t turn_bytes_ = 0;
};

}  // namespace aceline::aqm
