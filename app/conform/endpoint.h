// One of the tester's ends of a connection. It is just enough TCP to follow a script: it fills in what a step
// leaves out as an honest AccECN host would, and it never retransmits. It shares no logic with lib/ecn, so
// that a mistake there cannot hide itself.
//
// Its receive window is closed until a step opens it. So the peer's data comes only when a rule asks for it,
// and an echo server's ACKs look like those of a discard server.
#pragma once

#include <deque>

#include "app/conform/segment.h"

namespace aceline::conform {

enum class novelty : uint8_t { none, new_data, resent_data, window_probe };

struct arrival {
    conform::segment segment;
    uint64_t frame = 0;
    instant time;
    conform::novelty novelty = novelty::none;
    uint32_t acked = 0;  // relative to our ISN
};

class endpoint {
public:
    // The payload that it sends is `greeting`, and then HTTP header lines without end.
    endpoint(seq32 isn, std::string greeting);

    // One segment for a `send` step.
    segment compose(const step& what, instant now);
    // Returns the ACK that the segment draws, if any.
    std::optional<segment> receive(const segment& arrived, uint64_t frame, instant now);
    // Ends the connection, unless the peer has or nothing has been said.
    std::optional<segment> reset(instant now);
    // From now on, only `send ack` and `send acks` acknowledge data.
    void hold() { holding_ = true; }

    const std::vector<arrival>& arrivals() const { return arrivals_; }
    seq32 isn() const { return isn_; }
    seq32 peer_isn() const { return peer_isn_.value_or(seq32{}); }
    uint32_t snd_nxt() const { return snd_nxt_; }
    uint32_t peer_mss() const { return peer_mss_; }
    bool has_unacknowledged() const { return !unacknowledged_.empty(); }
    // What an honest peer would have in this field of its option.
    uint32_t counter_for_sent(size_t field) const { return sent_bytes_[field] & 0xff'ffff; }
    // The peer has sent data or a FIN, so its application may have reasons of its own to reset.
    bool application_spoke() const { return rcv_nxt_ > 1; }
    // The peer has resent the oldest of several segments that we hold, which takes a timeout.
    bool peer_timed_out() const { return peer_timed_out_; }

private:
    struct received_run {
        uint32_t end;
        uint32_t length;
        wire::ecn_codepoint ecn;
    };

    void receive_syn(const segment& syn);
    novelty receive_data(const segment& arrived);
    void acknowledge(uint32_t segments, report how);
    uint8_t flags_for(const step& what);
    std::string payload_for(const step& what);
    void add_options(const step& what, segment& made, instant now);

    seq32 isn_;
    std::optional<seq32> peer_isn_;
    // Relative to the ISNs.
    uint32_t snd_nxt_ = 1;
    uint32_t rcv_nxt_ = 1;
    uint32_t acked_ = 1;
    uint32_t right_edge_ = 1;
    uint32_t peer_mss_ = 536;
    std::deque<received_run> unacknowledged_;
    std::vector<arrival> arrivals_;

    bool sent_syn_ = false;
    bool established_ = false;
    bool holding_ = false;
    bool peer_timed_out_ = false;
    bool was_reset_ = false;
    bool peer_permits_sack_ = true;
    bool timestamps_ = true;
    uint32_t ts_val_ = 0;
    uint32_t ts_recent_ = 0;

    std::optional<bool> accecn_;  // set by the first SYN/ACK
    wire::ecn_codepoint handshake_mark_ = wire::ecn_codepoint::not_ect;
    option_form option_{false, 11};
    uint32_t ce_packets_ = 5;
    std::array<uint32_t, 3> received_bytes_{1, 0, 1};
    std::array<uint32_t, 3> sent_bytes_{1, 0, 1};

    std::string greeting_;
    std::string rest_of_line_;
    std::string stream_;
};

}  // namespace aceline::conform
