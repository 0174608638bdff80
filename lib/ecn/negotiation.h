// Choosing the feedback mode, and the ECN flags and IP-ECN field of each SYN and SYN/ACK: RFC 9768 section
// 3.1, ECN++ sections 3.2.1 and 3.2.2.
#pragma once

#include "base/archive.h"
#include "ecn/handshake.h"
#include "ecn/path_state.h"

namespace aceline::ecn {

class negotiation {
public:
    // One of these three is called first.
    void open_active(const context& with, path_state& path, sender_traits traits);
    void open_passive(const context& with, path_state& path, sender_traits traits,
                      const wire::tcp_header& syn, codepoint mark);
    void open_from_cookie(const context& with, path_state& path, sender_traits traits, uint8_t bits);
    uint8_t cookie_bits() const;

    // These two return false if the peer has mixed Classic ECN with AccECN, which calls for a reset.
    bool on_further_syn(const context& with, path_state& path, const wire::tcp_header& syn, codepoint mark);
    bool on_first_syn_ack(const context& with, path_state& path, const wire::tcp_header& syn_ack);
    // `flags` is the peer's handshake encoding. True if it says that our SYN or SYN/ACK arrived as CE.
    bool check_handshake_echo(const context& with, path_state& path, uint8_t flags) const;
    // True only the first time, since marked SYN/ACKs count as one (section 3.2.2.2).
    bool on_marked_syn_ack();
    // `marked`: our SYN or SYN/ACK arrived as CE, or may have.
    handshake_news finish(const context& with, path_state& path, bool marked);

    // True if the SYN is worth sending again without ECN.
    bool on_syn_reset();
    // `count` is the number of timeouts in a row.
    void on_syn_timeout(const context& with, path_state& path, uint32_t count);
    void on_syn_ack_timeout(const context& with, path_state& path, uint32_t count) const;

    // Each sets AE, CWR and ECE, and returns the IP-ECN field.
    codepoint stamp_syn(wire::tcp_header& syn);
    codepoint stamp_syn_ack(const path_state& path, wire::tcp_header& syn_ack);

    bool decided() const { return decided_; }
    bool established() const { return established_; }
    mode offered() const { return offered_; }
    mode agreed() const { return agreed_; }
    bool wants_dctcp_echo() const { return wants_dctcp_echo_; }
    bool syn_asks_for_ecn() const { return offered_ != mode::off && !gave_up(); }
    bool syn_was_ect() const { return syn_level_ == syn_level::ect_accecn; }
    bool syn_timed_out() const { return syn_timeouts_ != 0; }
    bool sent_syn_ack() const { return sent_syn_ack_; }
    bool sent_ect() const { return sent_ect_; }

    void persist(archive& ar) {
        offered_ = ar.value(1, offered_);
        agreed_ = ar.value(2, agreed_);
        wants_l4s_ = ar.value(3, wants_l4s_);
        wants_dctcp_echo_ = ar.value(4, wants_dctcp_echo_);
        decided_ = ar.value(5, decided_, true);
        established_ = ar.value(6, established_, true);
        syn_level_ = ar.value(7, syn_level_);
        syn_timeouts_ = ar.value(8, syn_timeouts_) & 0b11;
        sent_syn_ack_ = ar.value(9, sent_syn_ack_);
        sent_ect_ = ar.value(10, sent_ect_);
        sent_not_ect_ = ar.value(11, sent_not_ect_);
        we_permit_sack_ = ar.value(12, we_permit_sack_, true);
        latest_syn_mark_ = ar.value(13, latest_syn_mark_);
        saw_classic_syn_ = ar.value(14, saw_classic_syn_);
        saw_accecn_syn_ = ar.value(15, saw_accecn_syn_);
        saw_marked_syn_ack_ = ar.value(16, saw_marked_syn_ack_);
        syn_was_reset_ = ar.value(17, syn_was_reset_);
        peer_permits_sack_ = ar.value(18, peer_permits_sack_, true);
    }

private:
    void start(sender_traits traits, mode offer);
    void decide(const context& with, path_state& path, mode outcome);
    void note_syn(const context& with, path_state& path, const wire::tcp_header& syn, codepoint mark);
    void remember_answer(const context& with, path_state& path, uint8_t flags) const;
    codepoint note_sent(const wire::tcp_header& header, codepoint mark);
    // Our SYNs have stopped asking for ECN.
    bool gave_up() const;

    // What we want, and the outcome.
    mode offered_ : 2 = mode::off;
    mode agreed_ : 2 = mode::off;
    bool wants_l4s_ : 1 = false;
    bool wants_dctcp_echo_ : 1 = false;
    bool decided_ : 1 = false;
    bool established_ : 1 = false;

    // What we have sent.
    syn_level syn_level_ : 2 = syn_level::plain;
    uint8_t syn_timeouts_ : 2 = 0;
    bool sent_syn_ack_ : 1 = false;
    bool sent_ect_ : 1 = false;
    bool sent_not_ect_ : 1 = false;
    bool we_permit_sack_ : 1 = false;

    // What has arrived.
    codepoint latest_syn_mark_ : 2 = codepoint::not_ect;
    bool saw_classic_syn_ : 1 = false;
    bool saw_accecn_syn_ : 1 = false;
    bool saw_marked_syn_ack_ : 1 = false;
    bool syn_was_reset_ : 1 = false;
    bool peer_permits_sack_ : 1 = false;
};

}  // namespace aceline::ecn
