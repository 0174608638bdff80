// Proportional Rate Reduction (RFC 6937, with the choice of bound in RFC 9937).
#pragma once

#include <algorithm>
#include <cstdint>

namespace aceline::tcp {

class prr {
public:
    void begin(uint32_t flight_size) {
        delivered_ = sent_ = 0;
        flight_size_ = std::max(flight_size, 1U);
    }
    void on_sent(uint32_t bytes) { sent_ += bytes; }
    // `safe`: the ACK advanced and showed no further loss.
    void on_ack(uint32_t delivered, uint32_t in_flight, uint32_t ssthresh, uint32_t mss, bool safe) {
        delivered_ += delivered;
        int64_t allowed = 0;
        if (in_flight > ssthresh) {
            allowed = (delivered_ * ssthresh + flight_size_ - 1) / flight_size_ - sent_;
        } else {
            allowed = std::max<int64_t>(delivered_ - sent_, delivered) + (safe ? mss : 0);
            allowed = std::min<int64_t>(allowed, ssthresh - in_flight);
        }
        cwnd_ = in_flight + static_cast<uint32_t>(std::max<int64_t>(allowed, sent_ == 0 ? mss : 0));
    }
    uint32_t cwnd() const { return cwnd_; }

private:
    int64_t delivered_ = 0;
    int64_t sent_ = 0;
    uint32_t flight_size_ = 1;
    uint32_t cwnd_ = 0;
};

}  // namespace aceline::tcp
