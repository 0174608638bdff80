#include "cc/hystart.h"

#include <utility>

namespace aceline::cc {
namespace {

// RFC 9406 section 4.3.
constexpr uint32_t least_rise = 4'000;
constexpr uint32_t most_rise = 16'000;
constexpr uint32_t rise_divisor = 8;
constexpr uint8_t samples_needed = 8;
constexpr uint8_t most_conservative_rounds = 5;
constexpr double conservative_growth = 0.25;

}  // namespace

double hystart::on_ack(congestion_window& window, const ack_event& ack) {
    if (ack.round_start) {
        last_round_ = std::exchange(this_round_, unknown);
        samples_ = 0;
        if (conservative() && ++conservative_rounds_ >= most_conservative_rounds) {
            window.reduce_to(window.segments);
            return 0;
        }
    }
    if (ack.rtt > 0s) {
        this_round_ = static_cast<uint32_t>(std::min<int64_t>(this_round_, ack.rtt / 1us));
        samples_ = std::min<uint8_t>(samples_ + 1, samples_needed);
    }
    if (samples_ == samples_needed) {
        if (conservative()) {
            if (this_round_ < baseline_) {
                baseline_ = unknown;  // the rise was jitter
            }
        } else if (last_round_ != unknown &&
                   this_round_ >=
                       last_round_ + std::clamp(last_round_ / rise_divisor, least_rise, most_rise)) {
            baseline_ = this_round_;
            conservative_rounds_ = 0;
        }
    }
    return conservative() ? conservative_growth : 1;
}

}  // namespace aceline::cc
