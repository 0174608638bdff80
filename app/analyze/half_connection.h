// One direction's packets, with the feedback that comes back about them.
#pragma once

#include "app/analyze/accecn_audit.h"
#include "app/analyze/classic_audit.h"
#include "app/analyze/draft_2014_audit.h"
#include "app/analyze/tunnel_audit.h"
#include "app/analyze/unheard_acks.h"

namespace aceline::analyze {

struct settings {
    bool accecn_2014 = false;  // read AccECN connections as the 2014 design
    bool timelines = false;
};

// What the handshake settled, or what stands in for it.
struct agreement {
    std::optional<ecn::mode> mode;
    bool seen = false;
    bool fell_back = false;
    bool handshake_marked = false;  // this sender's SYN or SYN/ACK was CE
};

class half_connection {
public:
    half_connection(roles names, const settings& config) : names_(names), config_(config) {}

    // A segment of this direction. `mss` is 0 if unknown.
    void on_sent(const segment& sent, uint32_t mss);
    // A segment of the other direction. While the mode is not known, every scheme's audit runs.
    void on_feedback(const segment& arrived, half_connection& opposite, std::optional<ecn::mode> mode);
    void on_handshake_feedback(const segment& carrier);
    void start_from_zero() { accecn_.start_from_zero(); }

    const stream& data() const { return data_; }
    // Whether this direction's segments could only be those of an AccECN host, or of a Classic one.
    bool looks_accecn() const;
    bool looks_classic() const;
    half_result conclude(const agreement& agreed, const half_connection& opposite, connection_result& result);

private:
    const ecn::mark_counts& reported(std::optional<ecn::mode> mode) const;
    const segment& with_standard_counters(const segment& carrier, std::optional<segment>& storage);
    std::string_view signal_of(const half_result& half) const;
    void extend_timeline(instant now, std::optional<ecn::mode> mode);
    void conclude_without_ecn(const agreement& agreed, connection_result& result) const;
    void conclude_codepoints(const agreement& agreed, const half_result& half,
                             connection_result& result) const;
    void conclude_blocking(connection_result& result) const;

    roles names_;
    settings config_;
    stream data_;
    accecn_audit accecn_;
    classic_audit classic_;
    draft_2014_audit draft_2014_;
    delay_summary delay_;
    std::vector<timeline_point> timeline_;
    duration timeline_step_{};

    evidence data_frames_;
    evidence capable_frames_;
    evidence option_frames_;
    evidence counter_frames_;  // with AE where ESCE cannot be meant
    uint64_t ae_frames_ = 0;
    bool pure_acks_are_capable_ = false;
    unheard_acks unheard_;
    tunnel_audit tunnel_;

    // Of the data, ECT(0) and ECT(1) only.
    wire::ecn_codepoint first_ect_ = wire::ecn_codepoint::not_ect;
    wire::ecn_codepoint last_ect_ = wire::ecn_codepoint::not_ect;
    uint64_t returns_to_ect0_ = 0;
    bool has_sce_dscp_ = false;
    // Known once an option has had the field.
    std::optional<bool> ee1b_starts_at_zero_;
};

}  // namespace aceline::analyze
