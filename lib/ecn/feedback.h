// One connection's ECN, as TCP sees it. This class only passes each event on to the parts: the negotiation,
// the state of the path, and the sender and receiver of whichever mode was agreed.
#pragma once

#include <variant>

#include "ecn/accecn_2014.h"
#include "ecn/accecn_receiver.h"
#include "ecn/accecn_sender.h"
#include "ecn/classic.h"
#include "ecn/negotiation.h"

namespace aceline::ecn {

class feedback {
public:
    // Opening. One of the first three is called first.
    void open_active(const context& with, sender_traits traits);
    void open_passive(const context& with, sender_traits traits, const wire::tcp_header& syn, codepoint mark);
    // For a SYN cookie, a throw-away feedback is opened and stamps the SYN/ACK. Its cookie_bits(), at most 4,
    // come back here, and on_handshake_ack follows.
    void open_from_cookie(const context& with, sender_traits traits, uint8_t bits);
    uint8_t cookie_bits() const { return negotiation_.cookie_bits(); }
    // A further SYN: repeated in SYN-RECEIVED, or crossing ours in SYN-SENT. TCP sends a SYN/ACK next.
    handshake_news on_syn(const context& with, const wire::tcp_header& syn, codepoint mark);
    // Each SYN/ACK that acknowledges our SYN, repeats once established included. TCP sends a pure ACK next.
    handshake_news on_syn_ack(const context& with, const wire::tcp_header& syn_ack, const arrival& marks);
    // The segment without SYN that ends SYN-RECEIVED. It then goes through on_ack and on_segment too.
    handshake_news on_handshake_ack(const context& with, const wire::tcp_header& ack, bool has_payload);
    // Our SYN was reset. True if it is worth sending again at once, after a fall-back.
    bool on_syn_reset(const context& /*with*/) { return negotiation_.on_syn_reset(); }
    // The retransmission timer fired for a `syn`, `syn_ack`, `data` or `fin`, for the `count`th time in a
    // row. Also for data found lost by other means, with count 0. `first_data`: it was the first data we
    // sent.
    void on_loss(const context& with, packet_kind kind, uint32_t count, bool first_data);

    // Receiving. The next three are called in this order for each acceptable segment without SYN or RST.
    // Whether what has arrived so far must be acknowledged before these marks are counted.
    bool must_ack_before(const arrival& marks) const {
        if (const auto* accecn = scheme<accecn_scheme>()) {
            return accecn->receiver.must_ack_before(path_, marks);
        }
        return !merges_across_marks() && other_must_ack_before(marks);
    }
    news on_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts) {
        if (path_.awaits_verdict()) [[unlikely]] {
            judge_suspicion(with, header, facts);
        }
        auto* accecn = scheme<accecn_scheme>();
        if (accecn == nullptr) {
            return negotiated() == mode::off ? news{} : other_on_ack(with, header, facts);
        }
        if (accecn->sender.repeats_feedback(header, facts) && !accecn->receiver.awaits_retest_answer()) {
            return {};
        }
        accecn->receiver.on_ack(header, facts);
        return accecn->sender.on_ack(with, path_, header, facts, reported_);
    }
    // Counts marks. True if an ACK must follow, which TCP sends by the end of the burst.
    // `data_unacknowledged` includes this segment's.
    bool on_segment(const context& /*with*/, const wire::tcp_header& header, const arrival& marks,
                    bool data_unacknowledged) {
        received_ += {marks.ce_packets, marks.bytes_of(codepoint::ce), marks.bytes_of(codepoint::ect0),
                      marks.bytes_of(codepoint::ect1)};
        path_.on_acceptable_segment();
        if (auto* accecn = scheme<accecn_scheme>()) {
            return accecn->receiver.on_segment(marks, data_unacknowledged);
        }
        return negotiated() != mode::off && other_on_segment(header, marks);
    }
    // A segment held only data that we had already, and more than a probe's one byte.
    void on_duplicate_data(const context& with, const wire::tcp_header& header);
    // The ACE value that the peer's next is compared with, once its ACE field is read as a counter.
    std::optional<uint8_t> decoded_ace() const {
        const auto* accecn = scheme<accecn_scheme>();
        if (accecn == nullptr || !accecn->sender.saw_counter() || path_.fell_back(fallback::ace_zeroed)) {
            return std::nullopt;
        }
        return accecn->sender.ace();
    }
    // True if an ACK may cover at most encoder::most_marks_per_ack segments, so that no more may be
    // coalesced.
    bool keeps_acks_short() const {
        const auto* accecn = scheme<accecn_scheme>();
        return accecn != nullptr && accecn->receiver.keeps_acks_short(path_);
    }
    // False if segments with different marks must not be coalesced, as with DCTCP echo and ESCE.
    bool merges_across_marks() const {
        const auto* classic = scheme<classic_scheme>();
        return classic != nullptr ? !classic->receiver.echoes_each_mark() : negotiated() != mode::accecn_2014;
    }

    // Sending. Sets AE, CWR, ECE and the AccECN option, for which it may drop SACK blocks, and returns the
    // IP-ECN field. The rest of `header` must be complete.
    codepoint stamp(const context& with, wire::tcp_header& header, const departure& what);
    // The option must be sent soon: if full segments have no room for it, a pure ACK goes before them.
    bool option_due() const {
        if (const auto* accecn = scheme<accecn_scheme>()) {
            return accecn->receiver.option_due();
        }
        const auto* draft = scheme<draft_scheme>();
        return draft != nullptr && draft->with_option && draft->receiver.option_due();
    }
    // The next data segment must have a header of its own, with 12 bytes spare for the option: the first
    // data, or a deliberate CE.
    bool next_data_goes_alone() const {
        const auto* accecn = scheme<accecn_scheme>();
        return accecn != nullptr &&
               (accecn->receiver.next_data_tests_option() || accecn->sender.deliberate_mark_due());
    }
    // The window was reduced, for any reason: Classic ECN then owes a CWR.
    void on_window_reduced();
    // `path_dscp`, or the one that SCE needs.
    uint8_t dscp(const policy& config, uint8_t path_dscp) const {
        return config.sce && path_dscp == 0 && may_use_sce() ? config.sce_dscp : path_dscp;
    }
    // AE, CWR and ECE for ACKs sent from TIME-WAIT.
    uint8_t final_ace() const;
    // Likewise the fields of the option, in order 0, if it has any marks to report.
    std::optional<std::array<uint32_t, 3>> final_option_values() const;

    mode negotiated() const { return static_cast<mode>(scheme_.index()); }
    bool gets_sce() const { return path_.uses_sce(); }
    bool sends_ect_on_acks() const { return path_.sends_ect_on_acks(); }
    // False once ECT(1) is ruled out for good, so that an L4S control must give way.
    bool supports_l4s() const {
        return path_.uses_l4s() || (!negotiation_.decided() && negotiation_.offered() == mode::accecn);
    }
    mark_counts received() const { return received_; }
    mark_counts reported() const { return reported_; }
    uint64_t reported_not_ect_bytes(uint64_t bytes_acknowledged) const;
    std::vector<std::string_view> fallbacks() const { return path_.fallback_names(); }

    void persist(archive& ar, const context& with);

private:
    struct classic_scheme {
        classic_sender sender;
        classic_receiver receiver;
    };
    struct accecn_scheme {
        accecn_sender sender;
        accecn_receiver receiver;
    };
    struct draft_scheme {
        draft_2014::sender sender;
        draft_2014::receiver receiver;
        bool with_option;
    };

    template <class Scheme>
    Scheme* scheme() {
        return std::get_if<Scheme>(&scheme_);
    }
    template <class Scheme>
    const Scheme* scheme() const {
        return std::get_if<Scheme>(&scheme_);
    }

    void start_agreed_scheme(const context& with);
    handshake_news on_first_syn_ack(const context& with, const wire::tcp_header& syn_ack);
    void count_syn_ack(const arrival& marks);
    bool on_accecn_handshake_ack(const context& with, accecn_scheme& accecn, const wire::tcp_header& ack,
                                 bool has_payload);
    handshake_news finish_handshake(const context& with, bool marked);
    codepoint stamp_syn_ack(wire::tcp_header& header, const departure& what);
    void judge_suspicion(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    bool may_use_sce() const;

    // For Classic ECN and the 2014 design, which are not inlined.
    bool other_must_ack_before(const arrival& marks) const;
    news other_on_ack(const context& with, const wire::tcp_header& header, const ack_facts& facts);
    bool other_on_segment(const wire::tcp_header& header, const arrival& marks);

    // Used for every segment.
    mark_counts received_;
    path_state path_;
    std::variant<std::monostate, classic_scheme, accecn_scheme, draft_scheme> scheme_;  // in `mode`'s order

    // Used by the handshake, and by ACKs that report something.
    negotiation negotiation_;
    mark_counts reported_;
};

}  // namespace aceline::ecn
