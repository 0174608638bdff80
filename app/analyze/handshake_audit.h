// Follows the ECN negotiation (RFC 9768 section 3.1), and what it reveals about the IP-ECN field.
#pragma once

#include "app/analyze/result.h"

namespace aceline::analyze {

// Ends are numbered: 0 is the client. Both may send a SYN, as in a simultaneous open.
class handshake_audit {
public:
    // `accurate` is the design that an AccECN SYN is taken to ask for.
    explicit handshake_audit(ecn::mode accurate) : accurate_(accurate) {}

    // For a segment with the SYN flag.
    void on_syn(size_t from, const segment& sent, connection_result& result);
    // For any other. True if its ACE field has the handshake encoding, and so is not a counter.
    bool on_segment(size_t from, const segment& sent, connection_result& result);

    ecn::mode accurate() const { return accurate_; }
    // Unknown until a SYN/ACK is seen.
    std::optional<ecn::mode> mode() const { return mode_; }
    // Whether the ends may have entered different modes, after one of them fell back.
    bool fell_back() const { return fell_back_; }
    bool began() const { return ends_[0].isn || ends_[1].isn; }
    bool answered() const { return mode_.has_value(); }
    bool all_marked(size_t from) const;
    std::optional<seq32> isn(size_t end) const { return ends_[end].isn; }
    // The smaller of the two offers; 0 if none was seen.
    uint32_t mss() const { return mss_; }

private:
    // Sets of small numbers, a bit for each.
    struct end_state {
        std::optional<seq32> isn;
        uint8_t syn_flags = 0;
        uint8_t syn_codepoints = 0;
        uint8_t syn_ack_flags = 0;
        uint8_t syn_ack_codepoints = 0;
        bool repeated_syn = false;
        bool spoke = false;  // has sent something without SYN
    };

    void check_syn(size_t from, const segment& syn, connection_result& result);
    void check_syn_ack(size_t from, const segment& syn_ack, connection_result& result);

    ecn::mode accurate_;
    std::array<end_state, 2> ends_;
    std::optional<ecn::mode> mode_;
    bool fell_back_ = false;
    uint32_t mss_ = 0;
};

}  // namespace aceline::analyze
