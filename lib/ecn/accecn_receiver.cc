#include "ecn/accecn_receiver.h"

namespace aceline::ecn {

void accecn_receiver::on_syn_ack(const wire::tcp_header& syn_ack, codepoint mark) {
    const bool is_accecn = mode_after_syn_ack(mode::accecn, syn_ack.ace()) == mode::accecn;
    handshake_ace_ = (is_accecn ? handshake_encoding(mark) : 0U) & 7U;
}

void accecn_receiver::write_syn_ack(wire::tcp_header& syn_ack, const departure& what,
                                    const mark_counts& received) {
    if (sends_option() && syn_ack.ace() != plain_flags) {
        encoder_.write_option(syn_ack.options, what.option_space, received, true);
    }
}

void accecn_receiver::on_ack(const wire::tcp_header& header, const ack_facts& facts) {
    // The server has our ACK if it speaks first, and our first data if its cumulative ACK moves.
    const bool has_our_ack = tests_option_on_data_ && !handshake_ack_repeated_;
    if (option_.untested() && (has_our_ack || (facts.advances && header.options.sack_count == 0))) {
        option_.on_delivered();
    }
    if (option_.retesting()) {
        option_.on_retest_answer(header.options);
    }
}

void accecn_receiver::on_test_lost(const context& with, path_state& path, loss_suspicion::subject lost) {
    if (option_.on_test_lost()) {
        note_option_withdrawn(with, path, lost);
    }
}

void accecn_receiver::on_loss(const context& with, path_state& path, uint32_t timeouts, bool first_data) {
    if ((first_data && option_.on_test_lost()) || (timeouts != 0 && option_.on_timeout(timeouts))) {
        note_option_withdrawn(with, path, loss_suspicion::subject::data);
    }
}

void accecn_receiver::on_duplicate_data(const context& with, path_state& path, seq32 seq) {
    if (option_.on_duplicate(seq)) {
        note_option_withdrawn(with, path, loss_suspicion::subject::acks);
    }
}

void accecn_receiver::note_option_withdrawn(const context& with, path_state& path,
                                            loss_suspicion::subject lost) {
    tests_option_on_data_ = false;
    if (option_.blocked()) {
        path.fall_back(with, fallback::option_blocked);
    } else {
        path.fall_back_on_suspicion(fallback::option_lost, lost);
    }
}

void accecn_receiver::write(wire::tcp_header& header, const departure& what, const mark_counts& received) {
    encoder_.write_ace(header, received);
    const bool ends_handshake =
        handshake_ace_ != 0 && (what.kind == packet_kind::pure_ack || what.kind == packet_kind::plain_ack);
    if (ends_handshake) {
        header.set_ace(handshake_ace_);
        header.options.sack_count = 0;
    }
    handshake_ace_ = 0;

    // Section 3.2.3.2.1.
    bool tests_path = ends_handshake;
    if (tests_option_on_data_ && what.kind == packet_kind::data) {
        tests_path = true;
        tests_option_on_data_ = false;
    }
    // On a segment without payload the option displaces nothing, and it makes up for any that was lost.
    const bool wanted =
        tests_path || (what.bytes == 0 && what.kind != packet_kind::plain_ack) || encoder_.has_changes();
    if (wanted && sends_option() && !(ends_handshake && handshake_ack_repeated_)) {
        encoder_.write_option(header.options, what.option_space, received, tests_path);
    }
    option_.on_sent(header.options);
}

}  // namespace aceline::ecn
