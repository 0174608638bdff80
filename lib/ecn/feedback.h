// One connection's ECN, as TCP sees it: whichever scheme was negotiated, in both directions.
#pragma once

#include <string_view>
#include <vector>

#include "ecn/accecn_2014.h"
#include "ecn/classic.h"
#include "ecn/control_path.h"
#include "ecn/encoder.h"
#include "ecn/host_cache.h"
#include "ecn/option_path.h"
#include "ecn/path_tests.h"

namespace aceline::ecn {

// What one worker's connections share: the cache of what hosts support, counters and random draws.
class worker_state {
public:
    explicit worker_state(const secret& key);
    // Groups "ecn" and "ecn_fallback".
    void append_counters(std::vector<counter_sample>& samples) const;

private:
    friend class feedback;

    host_cache hosts_;
    random_source random_;
    counters<counter> events_;
    counters<fallback> fallbacks_;
};

// Given to each call, so that a connection need not store it.
struct context {
    const policy& config;
    worker_state& worker;
    const wire::ip_address& remote;
    instant now;
};

class feedback {
public:
    feedback() : accecn_() {}

    // Opening. One of the first three is called first.
    void open_active(const context& with, sender_traits traits);
    void open_passive(const context& with, sender_traits traits, const wire::tcp_header& syn, codepoint mark);
    // For a SYN cookie, a throw-away feedback is opened and stamps the SYN/ACK. Its cookie_bits(), at most 4,
    // come back here, and on_handshake_ack follows.
    void open_from_cookie(const context& with, sender_traits traits, uint8_t bits);
    uint8_t cookie_bits() const;
    // A further SYN: repeated in SYN-RECEIVED, or crossing ours in SYN-SENT. TCP sends a SYN/ACK next.
    handshake_news on_syn(const context& with, const wire::tcp_header& syn, codepoint mark);
    // Each SYN/ACK that acknowledges our SYN, repeats once established included. TCP sends a pure ACK next.
    handshake_news on_syn_ack(const context& with, const wire::tcp_header& syn_ack, const arrival& marks);
    // The segment without SYN that ends SYN-RECEIVED. It then goes through on_ack and on_segment too.
    handshake_news on_handshake_ack(const context& with, const wire::tcp_header& ack, bool has_payload);
    // Our SYN was reset. True if it is worth sending again at once, after a fall-back.
    bool on_syn_reset(const context& with);
    // The retransmission timer fired for a `syn`, `syn_ack`, `data` or `fin`, for the `count`th time in a
    // row. Also for data found lost by other means, with count 0. `first_data`: it was the first data we
    // sent.
    void on_loss(const context& with, packet_kind kind, uint32_t count, bool first_data);

    // Receiving acceptable segments without SYN or RST, in this order.
    // Whether what has arrived so far must be acknowledged before these marks are counted.
    bool must_ack_before(const arrival& marks) const {
        if (mode_ == mode::accecn) {
            return accecn_.receiver.must_ack_before(marks) ||
                   (accecn_.receiver.first_news_would_stretch(marks) && sends_option());
        }
        return !merges_across_marks() && must_ack_before_change(marks);
    }
    news on_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
        if (mode_ != mode::accecn) {
            return mode_ == mode::off ? news{} : on_other_ack(with, header, facts);
        }
        // Most arriving data only repeats the feedback before it.
        const bool repeats = facts.has_payload && !facts.advances && accecn_.sender.ace_step(header) == 0 &&
                             !header.options.has(wire::tcp_option::accecn) && first_ace_tested_ &&
                             !accecn_.path.retesting();
        return repeats ? news{} : on_accecn_ack(with, header, facts);
    }
    // Counts marks. True if an ACK must follow, which TCP sends by the end of the burst.
    // `data_unacknowledged` includes this segment's.
    bool on_segment(const context& /*with*/, const wire::tcp_header& header, const arrival& marks,
                    bool data_unacknowledged) {
        received_ += {marks.ce_packets, marks.bytes_of(codepoint::ce), marks.bytes_of(codepoint::ect0),
                      marks.bytes_of(codepoint::ect1)};
        owes_handshake_ack_ = false;
        control_.on_acceptable_segment();
        if (mode_ == mode::accecn) {
            return accecn_.receiver.on_arrival(marks, data_unacknowledged);
        }
        return mode_ != mode::off && on_other_segment(header, marks);
    }
    // A segment held only data that we had already, and more than a probe's one byte.
    void on_duplicate_data(const context& with, const wire::tcp_header& header);
    // The ACE value that the peer's next is compared with, once its ACE field is read as a counter.
    std::optional<uint8_t> decoded_ace() const {
        const bool decoding = mode_ == mode::accecn && first_ace_tested_ && !fell_back(fallback::ace_zeroed);
        return decoding ? std::optional(accecn_.sender.ace()) : std::nullopt;
    }
    // False if segments with different marks must not be coalesced, as with DCTCP echo and ESCE.
    bool merges_across_marks() const {
        return mode_ == mode::classic ? !classic_.receiver.echoes_each_mark() : mode_ != mode::accecn_2014;
    }

    // Sending. Sets AE, CWR, ECE and the AccECN option, for which it may drop SACK blocks, and returns the
    // IP-ECN field. All else in `header` is filled in.
    codepoint stamp(const context& with, wire::tcp_header& header, const departure& what);
    // The option has news that must not wait: if full segments have no room for it, a pure ACK goes first.
    bool option_due() const {
        if (mode_ == mode::accecn) {
            return accecn_.receiver.option_due() && sends_option();
        }
        return mode_ == mode::accecn_2014 && option_allowed_ && draft_.receiver.option_due();
    }
    // The next data segment must have a header of its own, with 12 bytes spare for the option: the first
    // data, or a deliberate CE.
    bool next_data_goes_alone() const {
        return mode_ == mode::accecn && ((tests_option_on_data_ && sends_option()) || accecn_.check.due());
    }
    // The window was reduced, for any reason: Classic ECN then owes a CWR.
    void on_window_reduced();
    // `path_dscp`, or the one that SCE needs.
    uint8_t dscp(const policy& config, uint8_t path_dscp) const {
        return config.sce && path_dscp == 0 && may_use_sce() ? config.sce_dscp : path_dscp;
    }
    // AE, CWR and ECE for ACKs sent from TIME-WAIT.
    uint8_t final_ace() const;
    // Likewise the fields of the option, in order 0, if it has any marks to tell of.
    std::optional<std::array<uint32_t, 3>> final_option_values() const;

    mode negotiated() const { return mode_; }
    bool gets_sce() const { return sce_; }
    bool sends_ect_on_acks() const;
    // False once ECT(1) is ruled out for good, so that an L4S control must give way.
    bool supports_l4s() const {
        return mode_chosen_ ? l4s_ && mode_ == mode::accecn : offered_ == mode::accecn;
    }
    mark_counts received() const { return received_; }
    mark_counts reported() const { return reported_; }
    uint64_t reported_not_ect_bytes(uint64_t bytes_acknowledged) const;
    std::vector<std::string_view> fallbacks() const;

private:
    struct accecn_scheme {
        decoder sender;
        deliberate_mark check;
        option_path path;
        encoder receiver;
        first_rounds_test first_rounds;
    };
    struct classic_scheme {
        classic_sender sender;
        classic_receiver receiver;
    };
    struct draft_scheme {
        draft_2014::receiver receiver;
        draft_2014::sender sender;
    };

    // negotiation.cc
    void enter(const context& with, mode agreed);
    void note_syn(const context& with, const wire::tcp_header& syn, codepoint mark);
    handshake_news on_first_syn_ack(const context& with, const wire::tcp_header& syn_ack);
    void remember_answer(const context& with, uint8_t flags);
    void count_syn_ack(const arrival& marks);
    bool on_accecn_handshake_ack(const context& with, const wire::tcp_header& ack, bool has_payload);
    bool judge_handshake_echo(const context& with, uint8_t flags);
    void start_decoding(const context& with, const wire::tcp_header& header);
    handshake_news finish_handshake(const context& with, bool marked);
    void on_handshake_timeout(const context& with, packet_kind kind, uint32_t count);
    codepoint stamp_syn(wire::tcp_header& header);
    codepoint stamp_syn_ack(wire::tcp_header& header, const departure& what);

    // acks.cc
    news on_accecn_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    news on_other_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    bool is_repeated_handshake_ack(const wire::tcp_header& header, const ack_facts& facts) const;
    bool passes_zero_test(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    void watch_for_stripped_sack(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    void run_path_tests(const context& with, const wire::tcp_header& header, const ack_facts& facts,
                        decoded& step);
    void note_option_state(const context& with);

    // marking.cc
    bool sends_ect() const;
    bool may_use_sce() const;
    codepoint ect() const { return l4s_ && mode_ == mode::accecn ? codepoint::ect1 : codepoint::ect0; }
    codepoint mark_for(packet_kind kind) const;
    codepoint mark_for_syn_ack() const;
    void on_accecn_retransmission(const context& with);
    void stamp_accecn(wire::tcp_header& header, const departure& what);

    // feedback.cc
    bool must_ack_before_change(const arrival& marks) const;
    bool on_other_segment(const wire::tcp_header& header, const arrival& marks);
    void note_option_withdrawn(const context& with);
    void stop_ect_on_control(const context& with);
    void fall_back(const context& with, fallback reason);

    static constexpr uint32_t bit_of(fallback reason) { return 1U << static_cast<uint32_t>(reason); }
    bool fell_back(fallback reason) const { return (fallbacks_ & bit_of(reason)) != 0; }
    bool sends_option() const { return option_allowed_ && accecn_.path.usable(); }

    mark_counts received_;
    mark_counts reported_;
    union {  // by mode_
        accecn_scheme accecn_;
        classic_scheme classic_;
        draft_scheme draft_;
    };
    uint32_t fallbacks_ = 0;
    mode mode_ = mode::off;
    control_path control_;

    // From the profile and the handshake.
    bool l4s_ : 1 = false;
    bool dctcp_echo_ : 1 = false;
    bool sce_ : 1 = false;
    bool ecn_plus_plus_ : 1 = false;
    bool option_allowed_ : 1 = false;
    bool we_permit_sack_ : 1 = false;
    bool peer_permits_sack_ : 1 = false;

    // The handshake.
    bool mode_chosen_ : 1 = false;
    bool established_ : 1 = false;
    bool owes_handshake_ack_ : 1 = false;
    bool sent_syn_ack_ : 1 = false;
    bool sent_ect_handshake_ : 1 = false;
    bool sent_not_ect_handshake_ : 1 = false;
    bool saw_classic_syn_ : 1 = false;
    bool saw_accecn_syn_ : 1 = false;
    bool syn_was_reset_ : 1 = false;
    bool counted_syn_ack_mark_ : 1 = false;
    mode offered_ : 2 = mode::off;
    syn_level syn_level_ : 2 = syn_level::plain;
    codepoint handshake_mark_ : 2 = codepoint::not_ect;  // of the latest SYN or SYN/ACK to arrive

    // Tests of the path.
    bool skips_next_ack_ : 1 = false;
    bool first_ace_tested_ : 1 = false;
    bool zero_ace_may_be_real_ : 1 = false;
    bool tests_option_on_data_ : 1 = false;
    bool saw_inconsistency_ : 1 = false;
    uint8_t bare_duplicates_ : 2 = 0;
    uint8_t handshake_aces_ = 0;  // a bit for each ACE value that an ACK of our SYN/ACK may have
};

}  // namespace aceline::ecn
