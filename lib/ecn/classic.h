// Feedback in single flags: ECE and CWR (RFC 3168), DCTCP's echo (RFC 8257), and ESCE in the AE bit.
#pragma once

#include "base/archive.h"
#include "ecn/arrival.h"
#include "ecn/events.h"
#include "ecn/policy.h"

namespace aceline::ecn {

class classic_receiver {
public:
    classic_receiver() = default;
    // `needs_sce_dscp`: ESCE answers only packets that carry an SCE DSCP (SCE section 6.2).
    classic_receiver(bool dctcp_echo, bool sce, bool needs_sce_dscp)
        : dctcp_echo_(dctcp_echo), sce_(sce), needs_sce_dscp_(needs_sce_dscp) {}

    // An ACK's flags then apply to all the data that it covers, so that data must all have the same mark.
    bool echoes_each_mark() const { return dctcp_echo_ || sce_; }
    bool must_ack_before(const arrival& marks) const;
    // True if an ACK must follow.
    bool on_arrival(const wire::tcp_header& header, const arrival& marks);
    void on_marked_syn_ack() { ece_ = true; }
    void write(wire::tcp_header& header);

    void persist(archive& ar) {
        ar.field(1, dctcp_echo_);
        ar.field(2, sce_);
        ar.field(3, needs_sce_dscp_);
        ar.field(4, ece_);
        ar.field(5, esce_);
        ar.field(6, data_since_ack_);
    }

private:
    bool is_sce(const arrival& marks) const;

    bool dctcp_echo_ = false;
    bool sce_ = false;
    bool needs_sce_dscp_ = false;
    bool ece_ = false;
    bool esce_ = false;
    bool data_since_ack_ = false;
};

class classic_sender {
public:
    classic_sender() = default;
    classic_sender(bool dctcp_echo, bool sce) : dctcp_echo_(dctcp_echo), sce_(sce) {}

    // RFC 3168 reports at most one mark a round trip, and that is what totals.ce_packets counts.
    news on_ack(const wire::tcp_header& header, const ack_facts& facts, mark_counts& totals);
    // The peer repeats ECE until it sees CWR. The small initial window was our response, so we ignore it.
    void on_marked_syn_ack(mark_counts& totals);
    void on_window_reduced() { owes_cwr_ = true; }
    // Only for new data (RFC 3168 section 6.1.2).
    void write(wire::tcp_header& header);

    void persist(archive& ar) {
        ar.field(1, cwr_seq_);
        ar.field(2, dctcp_echo_);
        ar.field(3, sce_);
        ar.field(4, owes_cwr_);
        ar.field(5, cwr_in_flight_);
        ar.field(6, echo_counted_);
        ar.field(7, echo_is_of_syn_ack_);
    }

private:
    seq32 cwr_seq_;
    bool dctcp_echo_ = false;
    bool sce_ = false;
    bool owes_cwr_ = false;
    bool cwr_in_flight_ = false;
    bool echo_counted_ = false;
    bool echo_is_of_syn_ack_ = false;
};

}  // namespace aceline::ecn
