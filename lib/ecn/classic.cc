#include "ecn/classic.h"

#include <algorithm>

namespace aceline::ecn {

bool classic_receiver::is_sce(const arrival& marks) const {
    return sce_ && marks.last == codepoint::ect1 && (!needs_sce_dscp_ || is_sce_dscp(marks.dscp));
}

bool classic_receiver::must_ack_before(const arrival& marks) const {
    if (!data_since_ack_ || marks.total_bytes() == 0) {
        return false;
    }
    return is_sce(marks) != esce_ || (dctcp_echo_ && (marks.last == codepoint::ce) != ece_);
}

bool classic_receiver::on_arrival(const wire::tcp_header& header, const arrival& marks) {
    const bool was_echoing = ece_;
    const bool cwr = header.has(wire::tcp_flag::cwr);
    if (cwr && !dctcp_echo_) {
        ece_ = false;
    }
    if (marks.total_bytes() == 0) {
        return false;
    }
    data_since_ack_ = true;
    esce_ = is_sce(marks);
    ece_ = dctcp_echo_ ? marks.last == codepoint::ce : ece_ || marks.ce_packets != 0;
    // A sender that has just reduced may have too small a window to draw an ACK otherwise.
    return ece_ != was_echoing || cwr;
}

void classic_receiver::write(wire::tcp_header& header) {
    using namespace wire::tcp_flag;
    // ESCE applies to newly acknowledged data only, so it is not repeated.
    header.flags |= (ece_ ? ece : 0) | (esce_ && data_since_ack_ ? ae : 0);
    data_since_ack_ = false;
}

news classic_sender::on_ack(const wire::tcp_header& header, const ack_facts& facts, mark_counts& totals) {
    if (facts.old) {
        return {};
    }
    const bool ece = header.has(wire::tcp_flag::ece);
    const bool cwr_arrived = cwr_in_flight_ && header.ack.after(cwr_seq_);
    if (cwr_arrived || !ece) {
        echo_counted_ = echo_is_of_syn_ack_ = false;
        cwr_in_flight_ = cwr_in_flight_ && !cwr_arrived;
    }
    if (ece && !echo_is_of_syn_ack_) {
        if (dctcp_echo_) {
            totals.ce_packets += facts.delivered_segments;
            totals.ce_bytes += facts.delivered_bytes;
        } else if (!echo_counted_) {
            ++totals.ce_packets;
        }
        echo_counted_ = true;
        return {.ce_packets = 1, .ce_bytes = facts.delivered_bytes};
    }
    if (sce_ && header.has(wire::tcp_flag::ae)) {
        const uint32_t bytes = std::max(facts.delivered_bytes, facts.bare_duplicate ? facts.mss : 0);
        totals.ect1_bytes += bytes;
        return {.sce_bytes = bytes};
    }
    return {};
}

void classic_sender::on_marked_syn_ack(mark_counts& totals) {
    totals.ce_packets = 1;
    owes_cwr_ = echo_is_of_syn_ack_ = true;
}

void classic_sender::write(wire::tcp_header& header) {
    if (owes_cwr_) {
        header.flags |= wire::tcp_flag::cwr;
        cwr_seq_ = header.seq;
        cwr_in_flight_ = true;
        owes_cwr_ = false;
    }
}

}  // namespace aceline::ecn
