#include "ecn/path_state.h"

namespace aceline::ecn {

void path_state::on_mode_agreed(const policy& config, mode agreed, bool wants_l4s) {
    ecn_agreed_ = agreed != mode::off;
    l4s_ = wants_l4s && agreed == mode::accecn;
    // L4S and SCE give ECT(1) different meanings.
    sce_ = config.sce && ecn_agreed_ && !l4s_;
    ecn_plus_plus_ = config.ecn_plus_plus;
}

void path_state::on_established(mode agreed, bool sack_permitted) {
    // ECN++ section 3.2.3: without SACK, an ACK of ACKs would look like a duplicate ACK.
    ect_on_acks_ = ecn_plus_plus_ && agreed == mode::accecn && sack_permitted;
    // ECN++ section 3.2.6: a reset that refuses a connection must look like one from a closed port.
    ect_on_resets_ = true;
}

void path_state::fall_back(const context& with, fallback reason) {
    if (!fell_back(reason)) {
        fallbacks_ |= bit_of(reason);
        with.worker.fallbacks.add(reason);
    }
    l4s_ = l4s_ && sends_ect();
}

std::vector<std::string_view> path_state::fallback_names() const {
    std::vector<std::string_view> names;
    for (size_t i = 0; i < fallback_descriptions.size(); ++i) {
        if (fell_back(static_cast<fallback>(i))) {
            names.push_back(fallback_descriptions[i].name);
        }
    }
    return names;
}

void path_state::fall_back_on_suspicion(fallback reason, loss_suspicion::subject lost) {
    if (fell_back(reason)) {
        return;
    }
    fallbacks_ |= bit_of(reason);
    option_lost_unproven_ = option_lost_unproven_ || reason == fallback::option_lost;
    control_lost_unproven_ = control_lost_unproven_ || reason == fallback::control_lost;
    suspicion_.raise(lost);
}

bool path_state::judge_suspicion(const context& with, const wire::tcp_header& header,
                                 const ack_facts& facts) {
    const loss_suspicion::verdict verdict = suspicion_.on_ack(header, facts);
    if (verdict == loss_suspicion::verdict::pending) {
        return false;
    }
    const auto settle = [&](fallback reason) {
        if (verdict == loss_suspicion::verdict::lost) {
            with.worker.fallbacks.add(reason);
        } else {
            lift(reason);
        }
    };
    const bool concerns_option = option_lost_unproven_;
    if (concerns_option) {
        settle(fallback::option_lost);
    }
    if (control_lost_unproven_) {
        settle(fallback::control_lost);
    }
    option_lost_unproven_ = control_lost_unproven_ = false;
    return concerns_option && verdict == loss_suspicion::verdict::delayed;
}

// No verdict is awaited here: the answer to a probe does not echo the probe's timestamp.
void path_state::on_control_attempt(const context& with) {
    if (control_.on_attempt() && sends_ect_on_control()) {
        fall_back(with, fallback::control_lost);
    }
}

void path_state::on_duplicate_data(seq32 seq) {
    if (sends_ect_on_acks() && control_.on_duplicate(seq) && sends_ect_on_control()) {
        fall_back_on_suspicion(fallback::control_lost, loss_suspicion::subject::acks);
    }
}

void path_state::on_timeout(uint32_t count) {
    if (count >= control_path::failures_to_give_up && sends_ect_on_control()) {
        fall_back_on_suspicion(fallback::control_lost, loss_suspicion::subject::data);
    }
}

bool path_state::control_may_be_ect(packet_kind kind) const {
    if (!ecn_plus_plus_ || fell_back(fallback::control_lost)) {
        return false;
    }
    switch (kind) {
        case packet_kind::syn_ack:
            return !fell_back(fallback::syn_ack_timeout);
        case packet_kind::pure_ack:
        case packet_kind::keepalive:
            return sends_ect_on_acks();
        case packet_kind::plain_ack:
            return false;
        case packet_kind::reset:
            return ect_on_resets_;
        default:
            return true;
    }
}

}  // namespace aceline::ecn
