#include "ecn/feedback.h"

namespace aceline::ecn {

static_assert(sizeof(feedback) <= 144, "every connection holds one");

worker_state::worker_state(const secret& key) : hosts_(key.derive(0)), random_(key.derive(1).key[0]) {}

void worker_state::append_counters(std::vector<counter_sample>& samples) const {
    events_.append_to(samples, "ecn");
    fallbacks_.append_to(samples, "ecn_fallback");
}

void feedback::fall_back(const context& with, fallback reason) {
    if (!fell_back(reason)) {
        fallbacks_ |= bit_of(reason);
        with.worker.fallbacks_.add(reason);
    }
    if (mode_ == mode::accecn && !sends_ect()) {
        accecn_.check = {};
        l4s_ = false;
    }
}

std::vector<std::string_view> feedback::fallbacks() const {
    std::vector<std::string_view> names;
    for (size_t i = 0; i < fallback_descriptions.size(); ++i) {
        if (fell_back(static_cast<fallback>(i))) {
            names.push_back(fallback_descriptions[i].name);
        }
    }
    return names;
}

bool feedback::must_ack_before_change(const arrival& marks) const {
    return mode_ == mode::classic ? classic_.receiver.must_ack_before(marks)
                                  : draft_.receiver.must_ack_before(marks);
}

bool feedback::on_other_segment(const wire::tcp_header& header, const arrival& marks) {
    if (mode_ == mode::classic) {
        return classic_.receiver.on_arrival(header, marks);
    }
    draft_.receiver.on_arrival(marks);
    return false;
}

void feedback::note_option_withdrawn(const context& with) {
    tests_option_on_data_ = false;
    fall_back(with, accecn_.path.blocked() ? fallback::option_blocked : fallback::option_lost);
}

void feedback::stop_ect_on_control(const context& with) {
    if (ecn_plus_plus_ && sends_ect()) {
        fall_back(with, fallback::control_lost);
    }
}

void feedback::on_loss(const context& with, packet_kind kind, uint32_t count, bool first_data) {
    if (kind == packet_kind::syn || kind == packet_kind::syn_ack) {
        on_handshake_timeout(with, kind, count);
        return;
    }
    if (count >= control_path::failures_to_give_up) {
        stop_ect_on_control(with);
    }
    if (mode_ == mode::accecn && option_allowed_ &&
        ((first_data && accecn_.path.on_test_lost()) || (count != 0 && accecn_.path.on_timeout(count)))) {
        note_option_withdrawn(with);
    }
}

void feedback::on_duplicate_data(const context& with, const wire::tcp_header& header) {
    if (sends_ect_on_acks() && control_.on_duplicate(header.seq)) {
        stop_ect_on_control(with);
    }
    if (mode_ == mode::accecn && accecn_.path.on_duplicate(header.seq)) {
        note_option_withdrawn(with);
    }
}

void feedback::on_window_reduced() {
    if (mode_ == mode::classic) {
        classic_.sender.on_window_reduced();
    }
}

uint8_t feedback::final_ace() const {
    if (mode_ == mode::accecn_2014) {
        return draft_.receiver.ci_ace();
    }
    return mode_ == mode::accecn ? ace_for(received_) : 0;
}

std::optional<std::array<uint32_t, 3>> feedback::final_option_values() const {
    const bool marked = received_.ce_bytes != 0 || (received_.ect0_bytes != 0 && received_.ect1_bytes != 0);
    return mode_ == mode::accecn && sends_option() && marked ? std::optional(option_values(received_, false))
                                                             : std::nullopt;
}

// RFC 9768 appendix A.4.
uint64_t feedback::reported_not_ect_bytes(uint64_t bytes_acknowledged) const {
    if (mode_ != mode::accecn || accecn_.sender.options() != decoder::option_state::available ||
        fell_back(fallback::ace_zeroed)) {
        return 0;
    }
    const uint64_t explained = reported_.ce_bytes + reported_.ect0_bytes + reported_.ect1_bytes +
                               accecn_.sender.bytes_since_option();
    return bytes_acknowledged - std::min(bytes_acknowledged, explained);
}

}  // namespace aceline::ecn
