#include "ecn/option_path.h"

#include "ecn/saturate.h"

namespace aceline::ecn {
namespace {

// A failed retest is noticed only when the peer times out, so its RTO is given time to come down again.
constexpr uint8_t segments_while_suspended = 32;
constexpr uint8_t options_to_pass_retest = 255;
// Once options have got through, only a change of route can block them.
constexpr uint32_t failures_after_passing = 3;

}  // namespace

void option_path::count_down(uint32_t timestamp) {
    if (state_ == state::suspended && --countdown_ == 0) {
        state_ = state::retesting;
        countdown_ = options_to_pass_retest;
        retested_ = true;
        reference_ = static_cast<uint16_t>(timestamp);
    } else if (state_ == state::retesting && last_had_option_ && --countdown_ == 0) {
        state_ = state::passed;
    }
}

void option_path::on_retest_answer(const wire::tcp_options& options) {
    if (options.has(wire::tcp_option::timestamps) &&
        static_cast<int16_t>(options.timestamp_echo - reference_) > 0) {
        state_ = state::passed;
    }
}

bool option_path::withdraw_after(uint32_t failures) {
    if (!usable() || failures < (state_ == state::passed ? failures_after_passing : 1)) {
        return false;
    }
    state_ = retested_ ? state::blocked : state::suspended;
    countdown_ = segments_while_suspended;
    duplicates_ = 0;
    return true;
}

bool option_path::on_test_lost() {
    return untested() && withdraw_after(1);
}

bool option_path::on_timeout(uint32_t count) {
    if (state_ == state::suspended) {
        countdown_ = segments_while_suspended;
    }
    return last_had_option_ && withdraw_after(count);
}

bool option_path::on_duplicate(seq32 seq) {
    if (retesting()) {
        return last_had_option_ && withdraw_after(1);
    }
    // One duplicate only shows that some ACK was lost. A second shows that our ACK of the first was too.
    const auto low_bits = static_cast<uint16_t>(seq.raw);
    if (low_bits != reference_ || !last_had_option_) {
        duplicates_ = 0;
    }
    reference_ = low_bits;
    add_saturating(duplicates_, 1);
    return withdraw_after(duplicates_ - 1U);
}

}  // namespace aceline::ecn
