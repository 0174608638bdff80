// The Data Receiver of AccECN: the feedback that we send, and whether the path lets our option through.
#pragma once

#include "base/archive.h"
#include "ecn/encoder.h"
#include "ecn/option_path.h"
#include "ecn/path_state.h"

namespace aceline::ecn {

class accecn_receiver {
public:
    explicit accecn_receiver(bool with_option) : option_(with_option) {}

    // The handshake of a client. Its first data will carry the option, to test the path (section 3.2.3.2.1).
    void test_option_on_first_data() { tests_option_on_data_ = true; }
    // The next pure ACK reports `mark` in the handshake encoding, if this is an AccECN SYN/ACK.
    void on_syn_ack(const wire::tcp_header& syn_ack, codepoint mark);
    // The server has not had our ACK yet. The repeat omits the option, in case the path drops that.
    void on_repeated_syn_ack() { handshake_ack_repeated_ = option_.untested(); }
    // The handshake of a server.
    void write_syn_ack(wire::tcp_header& syn_ack, const departure& what, const mark_counts& received);
    void on_syn_ack_delivered() { option_.on_delivered(); }

    // Arriving segments.
    // A sender without our option must guess whether a long ACK hides a wrap (section 3.2.2.5.2), and Linux
    // guesses that it does. A peer whose own option does not arrive is unlikely to be reading ours.
    bool keeps_acks_short(const path_state& path) const {
        return !sends_option() || path.lacks_peer_option();
    }
    bool must_ack_before(const path_state& path, const arrival& marks) const {
        return encoder_.must_ack_before(marks) ||
               (keeps_acks_short(path) ? encoder_.could_hide_wrap(marks)
                                       : encoder_.first_option_is_full(marks));
    }
    // True if an ACK must follow.
    bool on_segment(const arrival& marks, bool data_unacknowledged) {
        handshake_ace_ = 0;
        return encoder_.on_arrival(marks, data_unacknowledged);
    }

    // Signs of whether our option gets through (section 3.2.3.2.2).
    bool awaits_retest_answer() const { return option_.retesting(); }
    void on_ack(const wire::tcp_header& header, const ack_facts& facts);
    void on_false_alarm() { option_.on_false_alarm(); }
    // The SYN/ACK or the first data is about to be sent again.
    void on_test_lost(const context& with, path_state& path, loss_suspicion::subject lost);
    void on_loss(const context& with, path_state& path, uint32_t timeouts, bool first_data);
    void on_duplicate_data(const context& with, path_state& path, seq32 seq);

    // Departing segments without SYN or RST.
    void write(wire::tcp_header& header, const departure& what, const mark_counts& received);
    bool sends_option() const { return option_.usable(); }
    bool option_due() const { return encoder_.option_due() && sends_option(); }
    bool next_data_tests_option() const { return tests_option_on_data_ && sends_option(); }

    void persist(archive& ar) {
        ar.field(1, option_);
        ar.field(2, encoder_);
        handshake_ace_ = ar.value(3, handshake_ace_) & 0b111;
        tests_option_on_data_ = ar.value(4, tests_option_on_data_);
        handshake_ack_repeated_ = ar.value(5, handshake_ack_repeated_);
    }

private:
    void note_option_withdrawn(const context& with, path_state& path, loss_suspicion::subject lost);

    option_path option_;
    encoder encoder_;
    uint8_t handshake_ace_ : 3 = 0;  // for the ACK of a SYN/ACK; zero while none is owed
    bool tests_option_on_data_ : 1 = false;
    bool handshake_ack_repeated_ : 1 = false;
};

}  // namespace aceline::ecn
