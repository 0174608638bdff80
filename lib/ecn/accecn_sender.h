// The Data Sender of AccECN: what arriving ACKs report, and whether to believe it.
#pragma once

#include "base/archive.h"
#include "ecn/decoder.h"
#include "ecn/path_state.h"
#include "ecn/path_tests.h"

namespace aceline::ecn {

class accecn_sender {
public:
    explicit accecn_sender(const context& with);

    // The handshake.
    void on_syn_ack_sent(codepoint mark) { note_handshake_ace(handshake_encoding(mark)); }
    // The peer's SYN/ACK, or its ACK of ours, which holds the first values of the byte counters.
    void start(const context& with, path_state& path, const wire::tcp_header& header);
    // The ACK of our SYN/ACK has the handshake encoding, so on_ack() must not read it as a counter.
    void on_bare_handshake_ack(const context& with, path_state& path, uint8_t ace);
    void on_marked_syn_ack(mark_counts& reported) { decoder_.count_syn_ack_mark(reported); }
    void on_established(const path_state& path) { stop_checks_without_ect(path); }

    // True for most arriving data, whose feedback is the same as the last. It need not go to on_ack().
    bool repeats_feedback(const wire::tcp_header& header, const ack_facts& facts) const {
        return facts.has_payload && !facts.advances && decoder_.ace_step(header) == 0 &&
               !header.options.has(wire::tcp_option::accecn) && saw_counter_;
    }
    news on_ack(const context& with, path_state& path, const wire::tcp_header& header, const ack_facts& facts,
                mark_counts& reported);

    // Section 5.3. True if this new data is to be sent as CE.
    bool marks_deliberately(const wire::tcp_header& header, const departure& what) {
        return check_.enabled() && check_.on_data(header, what);
    }
    bool deliberate_mark_due() const { return check_.due(); }
    void on_retransmission() { check_.on_retransmission(); }

    // Whether an ACE field has yet been read as a counter.
    bool saw_counter() const { return saw_counter_; }
    uint8_t ace() const { return decoder_.ace(); }
    uint64_t not_ect_bytes(uint64_t bytes_acknowledged, const mark_counts& reported) const;

    void persist(archive& ar) {
        ar.field(1, decoder_);
        ar.field(2, check_);
        ar.field(3, first_rounds_);
        ar.field(4, handshake_aces_);
        bare_duplicates_ = ar.value(5, bare_duplicates_) & 0b11;
        skips_next_ack_ = ar.value(6, skips_next_ack_);
        saw_counter_ = ar.value(7, saw_counter_);
        saw_inconsistency_ = ar.value(8, saw_inconsistency_);
    }

private:
    void note_handshake_ace(uint8_t value) { handshake_aces_ |= static_cast<uint8_t>(1U << value); }
    bool is_repeated_handshake_ack(const path_state& path, const wire::tcp_header& header,
                                   const ack_facts& facts, const mark_counts& reported) const;
    void watch_for_stripped_sack(const context& with, path_state& path, const wire::tcp_header& header,
                                 const ack_facts& facts, const decoded& step);
    void note_option_state(const context& with, path_state& path);
    void test_consistency(const context& with, path_state& path, const decoded& step);
    void judge_deliberate_mark(const context& with, path_state& path, const wire::tcp_header& header,
                               const ack_facts& facts, decoded& step);
    void fall_back(const context& with, path_state& path, fallback reason);
    void stop_checks_without_ect(const path_state& path);

    decoder decoder_;
    deliberate_mark check_;
    first_rounds_test first_rounds_;
    uint8_t handshake_aces_ = 0;  // a bit for each ACE value that an ACK of our SYN/ACK may have
    uint8_t bare_duplicates_ : 2 = 0;
    bool skips_next_ack_ : 1 = false;
    bool saw_counter_ : 1 = false;
    bool saw_inconsistency_ : 1 = false;
};

}  // namespace aceline::ecn
