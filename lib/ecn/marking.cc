// What a departing segment carries: its feedback, and ECT where RFC 3168 or ECN++ (Table 1) allows it.
#include "ecn/feedback.h"

namespace aceline::ecn {

bool feedback::sends_ect() const {
    constexpr uint32_t reasons = bit_of(fallback::plain_handshake) | bit_of(fallback::ecn_mangled) |
                                 bit_of(fallback::ecn_bleached) | bit_of(fallback::continuous_ce) |
                                 bit_of(fallback::ace_zeroed) | bit_of(fallback::ace_inconsistent) |
                                 bit_of(fallback::mark_concealed);
    return mode_ != mode::off && (fallbacks_ & reasons) == 0;
}

// ECN++ section 3.2.3.
bool feedback::sends_ect_on_acks() const {
    return ecn_plus_plus_ && mode_ == mode::accecn && we_permit_sack_ && peer_permits_sack_ &&
           !fell_back(fallback::sack_stripped);
}

// SCE section 6.1: the DSCP is set while ECN is being negotiated, and not after that has failed.
bool feedback::may_use_sce() const {
    if (mode_chosen_) {
        return sce_ && sends_ect();
    }
    return offered_ != mode::off && !fell_back(fallback::syn_timeout) && !syn_was_reset_;
}

codepoint feedback::mark_for_syn_ack() const {
    return ecn_plus_plus_ && sends_ect() && !fell_back(fallback::syn_ack_timeout) ? ect()
                                                                                  : codepoint::not_ect;
}

codepoint feedback::mark_for(packet_kind kind) const {
    bool capable = ecn_plus_plus_ && !fell_back(fallback::control_lost);
    if (kind == packet_kind::data) {
        capable = true;
    } else if (kind == packet_kind::pure_ack || kind == packet_kind::keepalive) {
        capable = capable && sends_ect_on_acks();
    } else if (kind == packet_kind::plain_ack) {
        capable = false;
    } else if (kind == packet_kind::reset) {
        // ECN++ section 3.2.6: a refusal must look the same as a reset from a closed port.
        capable = capable && established_;
    }
    return capable && sends_ect() ? ect() : codepoint::not_ect;
}

void feedback::on_accecn_retransmission(const context& with) {
    accecn_.check.on_retransmission();
    // RFC 9768 section 3.2.3.2.2: the path is untested only while a client's first data is unacknowledged.
    if (option_allowed_ && accecn_.path.on_test_lost()) {
        note_option_withdrawn(with);
    }
}

void feedback::stamp_accecn(wire::tcp_header& header, const departure& what) {
    accecn_.receiver.write_ace(header, received_);
    const bool ends_handshake =
        owes_handshake_ack_ && (what.kind == packet_kind::pure_ack || what.kind == packet_kind::plain_ack);
    owes_handshake_ack_ = false;
    if (ends_handshake) {
        header.set_ace(handshake_encoding(handshake_mark_));
        header.options.sack_count = 0;
    }
    // RFC 9768 section 3.2.3.2.1.
    bool tests_path = ends_handshake;
    if (tests_option_on_data_ && what.kind == packet_kind::data) {
        tests_path = true;
        tests_option_on_data_ = false;
    }
    // Without payload the option costs nothing, and makes up for any that was lost.
    const bool wanted = tests_path || (what.bytes == 0 && what.kind != packet_kind::plain_ack) ||
                        accecn_.receiver.has_changes();
    if (wanted && sends_option()) {
        accecn_.receiver.write_option(header.options, what.option_space, received_, tests_path);
    }
    accecn_.path.on_sent(header.options);
}

codepoint feedback::stamp(const context& with, wire::tcp_header& header, const departure& what) {
    header.set_ace(0);
    header.options.present &= static_cast<uint8_t>(~wire::tcp_option::accecn);
    if (what.kind == packet_kind::syn) {
        return stamp_syn(header);
    }
    if (what.kind == packet_kind::syn_ack) {
        return stamp_syn_ack(header, what);
    }
    if ((what.kind == packet_kind::probe || what.kind == packet_kind::keepalive) && control_.on_try()) {
        stop_ect_on_control(with);
    }
    if (what.kind == packet_kind::reset) {
        header.set_ace(established_ ? final_ace() : 0);
    } else if (mode_ == mode::accecn) {
        if (what.kind == packet_kind::retransmission) {
            on_accecn_retransmission(with);
        }
        stamp_accecn(header, what);
        if (accecn_.check.enabled() && what.kind == packet_kind::data &&
            accecn_.check.on_data(header, what)) {
            with.worker.events_.add(counter::deliberate_marks);
            return codepoint::ce;
        }
    } else if (mode_ == mode::classic) {
        classic_.receiver.write(header);
        if (what.kind == packet_kind::data) {
            classic_.sender.write(header);
        }
    } else if (mode_ == mode::accecn_2014) {
        draft_.receiver.write(header, what.option_space, option_allowed_);
    }
    return mark_for(what.kind);
}

}  // namespace aceline::ecn
