// Findings as a table and as JSON.
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "app/bench/findings.h"

namespace aceline::bench {
namespace {

using json = nlohmann::ordered_json;

constexpr std::array line_speeds{10, 25, 100};  // Gbit/s

double in_microseconds(duration span) {
    return static_cast<double>(span.count()) / 1e3;
}

std::string_view name_of_target(const settings& config) {
    constexpr std::array names{"proxy", "inline", "bridge", "forwarder"};
    return config.in_process() ? names[static_cast<size_t>(config.target)] : "external";
}

json json_of(const aqm::delay_histogram& times) {
    if (times.count() == 0) {
        return nullptr;
    }
    return {{"count", times.count()},
            {"mean", in_microseconds(times.mean())},
            {"p50", in_microseconds(times.quantile(0.5))},
            {"p90", in_microseconds(times.quantile(0.9))},
            {"p99", in_microseconds(times.quantile(0.99))},
            {"p999", in_microseconds(times.quantile(0.999))}};
}

json json_of(const rates& each_second) {
    return {{"gbit", each_second.payload_bits / 1e9},
            {"packets", each_second.packets},
            {"segments", each_second.segments},
            {"connections", each_second.connections},
            {"requests", each_second.exchanges}};
}

json json_of(const feedback_quality& feedback) {
    const bool exact = feedback.mode == ecn::mode::accecn;
    return {{"mode", name_of(feedback.mode)},
            {"codepoint", feedback.counts_ect1 ? "ect1" : "ce"},
            {"marks_sent", feedback.marks_sent},
            {"marks_reported", feedback.counts_ect1 ? json() : json(feedback.marks_reported)},
            {"marked_bytes_sent", feedback.bytes_sent},
            {"marked_bytes_reported", feedback.bytes_reported},
            {"lost", exact ? json(feedback.lost()) : json()},
            {"invented", exact ? json(feedback.invented()) : json()},
            {"report_delay_us", exact ? json_of(feedback.report_delay) : json()},
            {"acks_per_segment", feedback.acks_per_segment},
            {"retransmissions", feedback.retransmissions}};
}

std::string percentiles_text(const aqm::delay_histogram& times) {
    return fmt::format("p50 {:.1f} us, p90 {:.1f} us, p99 {:.1f} us, p99.9 {:.1f} us",
                       in_microseconds(times.quantile(0.5)), in_microseconds(times.quantile(0.9)),
                       in_microseconds(times.quantile(0.99)), in_microseconds(times.quantile(0.999)));
}

void add_feedback_rows(summary& rows, const feedback_quality& feedback) {
    const bool exact = feedback.mode == ecn::mode::accecn;
    rows.emplace_back("Feedback",
                      fmt::format("{}, {:.3f} ACKs per segment, {} retransmissions", name_of(feedback.mode),
                                  feedback.acks_per_segment, feedback.retransmissions));
    if (feedback.marks_sent + feedback.marks_reported == 0) {
        return;
    }
    const std::string verdict =
        exact ? fmt::format("{} lost, {} invented", feedback.lost(), feedback.invented())
              : "only AccECN counts them";
    if (feedback.counts_ect1) {
        rows.emplace_back("ECT(1) bytes", fmt::format("{} sent, {} reported: {}", feedback.bytes_sent,
                                                      feedback.bytes_reported, verdict));
        return;
    }
    rows.emplace_back("CE marks", fmt::format("{} sent, {} reported: {}", feedback.marks_sent,
                                              feedback.marks_reported, verdict));
    if (exact) {
        rows.emplace_back("CE bytes",
                          fmt::format("{} sent, {} reported", feedback.bytes_sent, feedback.bytes_reported));
    }
    if (exact && feedback.report_delay.count() != 0) {
        rows.emplace_back("Mark to report", percentiles_text(feedback.report_delay));
    }
}

void add_target_rows(summary& rows, const findings& found) {
    const target_cost& cost = *found.target;
    const rates& busy = cost.per_busy_second;
    if (found.rates.segments > 0) {
        rows.emplace_back("Target's core",
                          fmt::format("{:.0f}% busy, {:.0f} TSC cycles per segment, its ACKs included",
                                      cost.busy_share * 100, cost.cycles_per_segment));
        rows.emplace_back("Per busy second",
                          fmt::format("{:.2f} Gbit, {:.0f} connections, {:.0f} requests",
                                      busy.payload_bits / 1e9, busy.connections, busy.exchanges));
    } else if (cost.flows != 0) {
        rows.emplace_back("Target's flows", fmt::format("{}, of {:.0f} bytes each without its tables",
                                                        cost.flows, cost.bytes_per_flow));
    }
}

}  // namespace

std::string title_of(const findings& found) {
    return fmt::format("{} workload, {} connections, {} target, {:.1f} s", found.settings.workload,
                       found.settings.traffic.connections, name_of_target(found.settings),
                       to_seconds(found.length));
}

summary summary_of(const findings& found) {
    const rates& rate = found.rates;
    summary rows{{"Payload", fmt::format("{:.3f} Gbit/s{}", rate.payload_bits / 1e9,
                                         found.settings.traffic.talk.verify ? ", verified" : "")},
                 {"Packets sent", fmt::format("{:.0f} a second", rate.packets)}};
    std::vector<std::string> shares;
    shares.reserve(line_speeds.size());
    for (const int speed : line_speeds) {
        shares.push_back(fmt::format("{:.1f}% of {} GbE", rate.line_bits / 1e7 / speed, speed));
    }
    rows.emplace_back("Line rate", fmt::format("{}", fmt::join(shares, ", ")));
    rows.emplace_back("Connections", fmt::format("{:.0f} a second; {} in all, {} failed", rate.connections,
                                                 found.connections_established, found.connections_failed));
    if (found.connect_time.count() != 0) {
        rows.emplace_back("Time to connect", percentiles_text(found.connect_time));
    }
    if (found.exchange_time.count() != 0) {
        rows.emplace_back("Requests", fmt::format("{:.0f} a second", rate.exchanges));
        rows.emplace_back("Time to respond", percentiles_text(found.exchange_time));
    }
    add_feedback_rows(rows, found.feedback);
    if (found.target) {
        add_target_rows(rows, found);
    }
    rows.emplace_back("Generator", fmt::format("{:.0f}% busy{}", found.generator_busy_share * 100,
                                               found.generator_was_the_limit() ? ": it was the limit" : ""));
    for (const std::string& problem : found.problems) {
        rows.emplace_back("FAILED", problem);
    }
    return rows;
}

std::string to_text(const findings& found) {
    std::string text = title_of(found) + "\n\n";
    for (const auto& [name, value] : summary_of(found)) {
        text += fmt::format("{:<16} {}\n", name, value);
    }
    return text;
}

std::string to_json(const findings& found) {
    json made{
        {"workload", found.settings.workload},
        {"target", name_of_target(found.settings)},
        {"seconds", to_seconds(found.length)},
        {"problems", found.problems},
        {"verified", found.settings.traffic.talk.verify},
        {"per_second", json_of(found.rates)},
        {"line_rate_share", json::object()},
        {"connections",
         {{"concurrent", found.settings.traffic.connections},
          {"established", found.connections_established},
          {"failed", found.connections_failed}}},
        {"connect_us", json_of(found.connect_time)},
        {"request_us", json_of(found.exchange_time)},
        {"feedback", json_of(found.feedback)},
        {"generator",
         {{"busy_share", found.generator_busy_share}, {"was_the_limit", found.generator_was_the_limit()}}},
        {"target_cost", nullptr},
        {"counters", found.counters}};
    for (const int speed : line_speeds) {
        made["line_rate_share"][fmt::format("{}GbE", speed)] = found.rates.line_bits / 1e9 / speed;
    }
    if (const auto& cost = found.target) {
        made["target_cost"] = {{"busy_share", cost->busy_share},
                               {"cycles_per_segment", cost->cycles_per_segment},
                               {"cycles_per_frame", cost->cycles_per_frame},
                               {"frames_per_poll", cost->frames_per_poll},
                               {"per_busy_second", json_of(cost->per_busy_second)},
                               {"flows", cost->flows},
                               {"bytes_per_flow", cost->bytes_per_flow}};
    }
    return made.dump(2) + "\n";
}

}  // namespace aceline::bench
