#include "app/bench/verdict.h"

#include <fmt/format.h>

namespace aceline::bench {
namespace {

uint64_t surplus(uint64_t more, uint64_t less) {
    return more > less ? more - less : 0;
}

// A side that sent no data has no feedback to judge, unless neither sent any.
std::vector<const side_totals*> senders_of(const run_totals& last) {
    std::vector<const side_totals*> sides;
    for (const side_totals* side : {&last.client, &last.server}) {
        if ((*side)[meter_counter::segments_sent] != 0) {
            sides.push_back(side);
        }
    }
    return sides.empty() ? std::vector{last.has_client ? &last.client : &last.server} : sides;
}

class fault_finder {
public:
    fault_finder(const settings& config, const run_totals& last)
        : config_(config), last_(last), feedback_(feedback_of(config, last)) {
        for (const side_totals* side : senders_of(last)) {
            legs_ += side->legs;
        }
        all_legs_ += last.client.legs;
        all_legs_ += last.server.legs;
    }

    std::vector<fault> find() {
        check_handshake();
        check_ecn_field();
        check_counters();
        check_marks();
        return std::move(found_);
    }

private:
    void add(std::string_view name, bool fails, std::string message) {
        found_.push_back({name, fails, std::move(message)});
    }
    void add_if_taken(std::string_view fallback, std::string_view name, bool fails, std::string_view what) {
        if (const uint64_t count = all_legs_.took(fallback); count != 0) {
            add(name, fails, fmt::format("{} ({} connection{})", what, count, count == 1 ? "" : "s"));
        }
    }
    // Loss alone can make a few connections fall back.
    bool most_took(std::string_view fallback) const {
        return std::ranges::any_of(std::array{&last_.client, &last_.server}, [&](const side_totals* side) {
            return side->legs.took(fallback) * 2 > side->legs.connections();
        });
    }
    bool wants_reports() const { return config_.mark && last_[meter_counter::segments_sent] != 0; }
    uint64_t ce_bytes_sent() const { return feedback_.counts_ect1 ? 0 : feedback_.bytes_sent; }

    void check_handshake();
    void check_ecn_field();
    void check_counters();
    void check_marks();

    const settings& config_;
    const run_totals& last_;
    feedback_quality feedback_;
    load::leg_totals legs_;  // of the sides that sent data
    load::leg_totals all_legs_;
    std::vector<fault> found_;
};

void fault_finder::check_handshake() {
    const ecn::mode offered = config_.traffic.profile.ecn.feedback;
    add_if_taken("syn_reflected", "handshake-reflected", true, "the SYN/ACK mirrors the SYN's ECN flags");
    add_if_taken("syn_reset", "ae-blocked", true, "SYNs that ask for ECN are reset, and plain ones accepted");
    if (feedback_.mode < offered) {
        add_if_taken("syn_timeout", "ae-blocked", most_took("syn_timeout") || most_took("syn_cached"),
                     "SYNs that ask for ECN go unanswered, and plain ones do not");
        add_if_taken("syn_ack_timeout", "ae-blocked", most_took("syn_ack_timeout"),
                     "SYN/ACKs that agree to ECN go unanswered");
    }
    if (legs_.connections() == 0 || feedback_.mode >= offered) {
        return;
    }
    if (feedback_.mode == ecn::mode::off) {
        add("no-ecn", wants_reports(),
            "the peer has no ECN, or the path clears the handshake's flags, so no mark can be reported");
    } else {
        add("no-accecn", false, "the peer has only Classic ECN, which tells of one mark a round trip");
    }
}

void fault_finder::check_ecn_field() {
    const uint64_t ect0_sent = last_[meter_counter::ect0_bytes_sent];
    const uint64_t ect1_sent = last_[meter_counter::ect1_bytes_sent];
    const uint64_t unexplained =
        surplus(legs_.reported_not_ect_bytes, last_[meter_counter::not_ect_bytes_sent]);
    const ecn::mark_counts& told = legs_.reported;
    if (all_legs_.took("ecn_bleached") != 0 ||
        unexplained > (ect0_sent + ect1_sent + feedback_.bytes_sent) / 10) {
        add("ecn-bleached", true, "the path clears the ECN field: ECT data arrives as Not-ECT");
    }
    // Our own marks, or those of a queue that was asked for, can cover every packet too.
    const uint64_t others =
        surplus(feedback_.marks_reported, feedback_.counts_ect1 ? 0 : feedback_.marks_sent);
    const bool nearly_all = others > last_[meter_counter::segments_sent] / 2 && !config_.has_queues();
    if (all_legs_.took("continuous_ce") != 0 || (all_legs_.took("ecn_mangled") != 0 && nearly_all)) {
        const bool by_the_path = others > all_legs_.took("continuous_ce") && !config_.has_queues();
        add("ce-continuous", by_the_path,
            by_the_path ? "the path marks every packet CE"
                        : "a connection saw nothing but CE from its start, and so stopped sending ECT");
    }
    add_if_taken("ecn_mangled", "ecn-changed", true, "the path changes the ECN field of the handshake");
    if (feedback_.mode != ecn::mode::accecn || all_legs_.took("ecn_mangled") != 0) {
        return;
    }
    // Copies that the path makes are reported too, so a surplus alone proves nothing.
    if (told.ect0_bytes > ect0_sent &&
        told.ect1_bytes + surplus(told.ce_bytes, ce_bytes_sent()) < ect1_sent / 2) {
        add("ect-remarked", true,
            fmt::format("the path turns ECT(1) into ECT(0): {} bytes were sent as ECT(1), and {} arrived so",
                        ect1_sent, told.ect1_bytes));
    } else if (told.ect1_bytes > ect1_sent && told.ect0_bytes == 0 && ect0_sent != 0 &&
               !config_.has_queues()) {
        add("ect-remarked", true, "the path turns all ECT(0) into ECT(1)");
    }
}

void fault_finder::check_counters() {
    add_if_taken("ace_zeroed", "ace-zeroed", true, "the ACE field of the third ACK arrives as zero");
    add_if_taken("ace_inconsistent", "ace-inconsistent", true,
                 "the option reports CE bytes while ACE stands still, as when a path zeroes it");
    add_if_taken("option_zeroed", "option-zeroed", true, "the counters of the AccECN option arrive as zero");
    for (const std::string_view fallback : {"option_blocked", "option_lost"}) {
        if (all_legs_.took(fallback) != 0) {
            add_if_taken(fallback, "option-blocked", false,
                         "packets with the AccECN option were lost, so it was left out");
            break;
        }
    }
    add_if_taken("control_lost", "ect-blocked", false, "connections stalled while control packets were ECT");
    if (feedback_.mode == ecn::mode::accecn && legs_.took("option_absent") != 0) {
        add("option-absent", wants_reports() && feedback_.counts_ect1,
            "the peer sends no AccECN option, or the path strips it, so no bytes and no ECT(1) are reported");
    }
}

void fault_finder::check_marks() {
    const std::string_view name = feedback_.counts_ect1 ? "ect1-unreported" : "ce-unreported";
    const uint64_t due = feedback_.counts_ect1 ? feedback_.bytes_due : feedback_.marks_due;
    const uint64_t lost = feedback_.mode == ecn::mode::accecn                      ? feedback_.lost()
                          : feedback_.counts_ect1 || feedback_.marks_reported == 0 ? due
                                                                                   : 0;
    if (lost == 0) {
        return;
    }
    add(name, true,
        fmt::format("the target left {} {} unreported, of {} that it acknowledged", lost,
                    feedback_.counts_ect1 ? "marked bytes" : "marks", due));
    const uint64_t long_acks = last_.client.ledger.long_acks + last_.server.ledger.long_acks;
    if (feedback_.mode == ecn::mode::accecn && feedback_.marks_reported != 0 && long_acks != 0) {
        add("ace-wrap", false,
            fmt::format("{} ACKs covered eight marks or more, which ACE cannot count", long_acks));
    }
}

}  // namespace

uint64_t feedback_quality::lost() const {
    if (mode != ecn::mode::accecn) {
        return 0;
    }
    if (counts_ect1) {
        return surplus(bytes_due, bytes_reported);
    }
    // Where ACKs go missing, the bytes can be exact although ACE has wrapped.
    return bytes_reported >= bytes_due ? 0 : surplus(marks_due, marks_reported);
}

uint64_t feedback_quality::invented() const {
    if (mode != ecn::mode::accecn) {
        return 0;
    }
    return counts_ect1 ? surplus(bytes_reported, bytes_sent) : surplus(marks_reported, marks_sent);
}

feedback_quality feedback_of(const settings& config, const run_totals& last) {
    load::leg_totals legs;
    ecn::mode least = ecn::mode::accecn;
    for (const side_totals* side : senders_of(last)) {
        legs += side->legs;
        const auto& modes = side->legs.by_mode;
        least = std::min(least, static_cast<ecn::mode>(std::ranges::max_element(modes) - modes.begin()));
    }
    ledger_totals books = last.client.ledger;
    books += last.server.ledger;
    const uint64_t segments = last[meter_counter::segments_sent];
    feedback_quality made{.mode = least,
                          .has_option = least == ecn::mode::accecn &&
                                        legs.took("option_absent") + legs.took("option_zeroed") == 0,
                          .counts_ect1 = config.mark.codepoint == wire::ecn_codepoint::ect1,
                          .marks_sent = last[meter_counter::marks_sent],
                          .marks_due = books.marks_due,
                          .marks_reported = legs.reported.ce_packets,
                          .marks_received = last[meter_counter::marks_received],
                          .bytes_sent = last[meter_counter::marked_bytes_sent],
                          .bytes_due = books.bytes_due,
                          .retransmissions = legs.retransmissions,
                          .acks_per_segment = segments != 0
                                                  ? static_cast<double>(last[meter_counter::acks_received]) /
                                                        static_cast<double>(segments)
                                                  : 0,
                          .report_delay = books.report_delay};
    made.bytes_reported = made.counts_ect1 ? legs.reported.ect1_bytes : legs.reported.ce_bytes;
    if (config.cpus.size() > 1 && books.strays != 0) {
        // The port gave ACKs to other cores than the sender's. Each retransmission may stand for a lost mark.
        made.marks_due = surplus(made.marks_sent, legs.retransmissions);
        made.bytes_due = surplus(made.bytes_sent, legs.retransmissions * config.mtu);
    } else if (least == ecn::mode::accecn &&
               (!made.has_option || (!made.counts_ect1 && made.bytes_reported < made.bytes_due))) {
        made.marks_reported = books.ace_steps;
    }
    return made;
}

std::vector<fault> faults_of(const settings& config, const run_totals& last) {
    return fault_finder(config, last).find();
}

}  // namespace aceline::bench
