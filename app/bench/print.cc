// Findings as a table and as JSON.
#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "app/bench/findings.h"
#include "base/columns.h"
#include "config/mistakes.h"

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
            {"option", feedback.has_option},
            {"marks_sent", feedback.marks_sent},
            {"marks_due", feedback.marks_due},
            {"marks_received", feedback.marks_received},
            {"marks_reported", feedback.counts_ect1 ? json() : json(feedback.marks_reported)},
            {"marked_bytes_sent", feedback.bytes_sent},
            {"marked_bytes_reported", feedback.bytes_reported},
            {"lost", exact ? json(feedback.lost()) : json()},
            {"invented", exact ? json(feedback.invented()) : json()},
            {"report_delay_us", exact ? json_of(feedback.report_delay) : json()},
            {"acks_per_segment", feedback.acks_per_segment},
            {"retransmissions", feedback.retransmissions}};
}

json json_of(const sample& taken, const findings& found) {
    const auto if_any = [](duration span) { return span > 0s ? json(in_microseconds(span)) : json(); };
    json made{{"seconds", to_seconds(taken.at)}};
    made.update(json_of(taken.rates));
    made.update({{"marks", taken.rates.marks},
                 {"open", taken.open},
                 {"request_p50_us", if_any(taken.exchange_p50)},
                 {"request_p99_us", if_any(taken.exchange_p99)}});
    for (size_t i = 0; i < taken.flows.size(); ++i) {
        made["flows"][found.flows[i].name] = {{"gbit", taken.flows[i].payload_bits / 1e9},
                                              {"rtt_us", if_any(taken.flows[i].rtt)},
                                              {"request_p50_us", if_any(taken.flows[i].exchange_p50)}};
    }
    for (const auto& [name, delay] : taken.queue_delays) {
        made["queue_delay_us"][name] = in_microseconds(delay);
    }
    return made;
}

json lists_of(const findings& found) {
    json made{{"faults", json::array()}, {"flows", json::array()}, {"queues", json::array()}};
    for (const fault& each : found.faults) {
        made["faults"].push_back({{"name", each.name}, {"fails", each.fails}, {"message", each.message}});
    }
    for (const flow_findings& each : found.flows) {
        made["flows"].push_back({{"name", each.name},
                                 {"congestion", each.congestion},
                                 {"gbit", each.payload_bits / 1e9},
                                 {"rtt_us", in_microseconds(each.rtt)},
                                 {"ce_marks", each.ce_marks},
                                 {"retransmissions", each.retransmissions},
                                 {"request_us", json_of(each.exchange_time)}});
    }
    for (const auto& [name, queue] : found.queues) {
        made["queues"].push_back({{"name", name},
                                  {"delay_us", json_of(queue.delay)},
                                  {"ce_marks", queue.ce_marks},
                                  {"sce_marks", queue.sce_marks},
                                  {"drops", queue.drops}});
    }
    return made;
}

std::string milliseconds_cell(duration span) {
    return span > 0s ? fmt::format("{:.3f}", to_seconds(span) * 1e3) : "-";
}

std::string marking_text(const settings& config) {
    const emulated::marking& mark = config.mark;
    const std::string_view codepoint = mark.codepoint == wire::ecn_codepoint::ce ? "CE" : "ECT(1)";
    const std::string pattern =
        !mark ? "none"
        : mark.every != 0
            ? fmt::format("{} on {} of every {} ECT data segments", codepoint, mark.burst, mark.every)
            : fmt::format("{} on {:g}% of ECT data segments, at random", codepoint, mark.probability * 100);
    return pattern +
           (config.ack_loss > 0 ? fmt::format("; {:g}% of pure ACKs dropped", config.ack_loss * 100) : "");
}

std::string egress_text(const aqm::settings& egress) {
    const std::string rate =
        egress.rate ? fmt::format("{:g} Mbit/s", static_cast<double>(egress.rate.bits_per_second) / 1e6)
                    : "no rate";
    return fmt::format("{}, {}{}", rate, egress.aqm.name(),
                       egress.subscribers.empty() ? "" : ", with subscribers");
}

std::string percentiles_text(const aqm::delay_histogram& times) {
    return fmt::format("p50 {:.1f} us, p90 {:.1f} us, p99 {:.1f} us, p99.9 {:.1f} us",
                       in_microseconds(times.quantile(0.5)), in_microseconds(times.quantile(0.9)),
                       in_microseconds(times.quantile(0.99)), in_microseconds(times.quantile(0.999)));
}

void add_feedback_rows(summary& rows, const feedback_quality& feedback, bool has_queues) {
    const bool exact = feedback.mode == ecn::mode::accecn;
    rows.emplace_back("Feedback",
                      fmt::format("{}, {:.3f} ACKs per segment, {} retransmissions", name_of(feedback.mode),
                                  feedback.acks_per_segment, feedback.retransmissions));
    if (feedback.marks_sent + feedback.marks_reported == 0) {
        return;
    }
    const std::string verdict =
        exact ? fmt::format("{} lost, {} {}", feedback.lost(), feedback.invented(),
                            has_queues ? "beyond ours, as a queue marks too" : "invented")
              : "only AccECN counts them";
    if (feedback.counts_ect1) {
        rows.emplace_back("ECT(1) bytes", fmt::format("{} sent, {} reported: {}", feedback.bytes_sent,
                                                      feedback.bytes_reported, verdict));
        return;
    }
    rows.emplace_back("CE marks", fmt::format("{} sent, {} reported: {}", feedback.marks_sent,
                                              feedback.marks_reported, verdict));
    if (feedback.has_option) {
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
    if (found.settings.offered) {
        rows.emplace_back(
            "Offered", fmt::format("{:.3f} Gbit/s, of which {:.1f}% arrived{}",
                                   static_cast<double>(found.settings.offered.bits_per_second) / 1e9,
                                   found.delivered_share() * 100, found.kept_up() ? "" : ": it fell behind"));
    }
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
    add_feedback_rows(rows, found.feedback, found.settings.has_queues());
    if (found.target) {
        add_target_rows(rows, found);
    }
    rows.emplace_back("Generator", fmt::format("{:.0f}% busy{}", found.generator_busy_share * 100,
                                               found.generator_was_the_limit() ? ": it was the limit" : ""));
    for (const std::string& note : found.notes) {
        rows.emplace_back("Note", note);
    }
    for (const std::string& problem : found.problems) {
        rows.emplace_back("FAILED", problem);
    }
    return rows;
}

std::vector<report::table> tables_of(const findings& found) {
    report::table flows{{"Flow", "Mbit/s", "RTT ms", "Response p50 ms", "p99 ms", "CE marks", "Resent"}, {}};
    for (const flow_findings& each : found.flows) {
        flows.rows.push_back({each.label(), fmt::format("{:.2f}", each.payload_bits / 1e6),
                              milliseconds_cell(each.rtt),
                              milliseconds_cell(each.exchange_time.quantile(0.5)),
                              milliseconds_cell(each.exchange_time.quantile(0.99)),
                              std::to_string(each.ce_marks), std::to_string(each.retransmissions)});
    }
    report::table queues{{"Queue", "Packets", "Mean delay ms", "p99 ms", "CE marks", "SCE marks", "Drops"},
                         {}};
    for (const auto& [name, queue] : found.queues) {
        queues.rows.push_back({name, std::to_string(queue.delay.count()),
                               milliseconds_cell(queue.delay.mean()),
                               milliseconds_cell(queue.delay.quantile(0.99)), std::to_string(queue.ce_marks),
                               std::to_string(queue.sce_marks), std::to_string(queue.drops)});
    }
    std::vector tables{flows, queues};
    std::erase_if(tables, [](const report::table& cells) { return cells.rows.empty(); });
    return tables;
}

report::facts setup_of(const settings& config) {
    const auto device_of = [](const side& port) { return port.device.empty() ? "not ours" : port.device; };
    std::vector<std::string> targets;
    targets.reserve(config.traffic.servers.size());
    for (const wire::endpoint& target : config.traffic.servers) {
        targets.push_back(wire::to_string(target));
    }
    std::vector<std::string_view> controls{config.traffic.profile.cc.congestion.name()};
    for (size_t i = 1; i < config.controls.size(); ++i) {
        controls.push_back(config.controls[i].name());
    }
    report::facts facts{
        {"Devices",
         fmt::format("{}; MTU {}; generator on CPU {}",
                     config.in_process() ? "net_ring (virtual)"
                                         : fmt::format("client {}, server {}", device_of(config.client),
                                                       device_of(config.server)),
                     config.mtu, fmt::join(config.cpus, ", "))},
        {"Target", config.in_process()
                       ? fmt::format("{} in this process, with workers on CPU {}", name_of_target(config),
                                     fmt::join(config.target_cpus, ", "))
                   : targets.empty() ? "a client that is not ours"
                                     : fmt::format("{}", fmt::join(targets, ", "))},
        {"Profile", fmt::format("{}, offering {}", fmt::join(controls, ", "),
                                name_of(config.traffic.profile.ecn.feedback))},
        {"Marking", marking_text(config)}};
    if (config.has_queues()) {
        facts.emplace_back("Queues", fmt::format("lan: {}; wan: {}", egress_text(config.egress[0]),
                                                 egress_text(config.egress[1])));
    }
    return facts;
}

std::string to_text(const findings& found) {
    std::string text = title_of(found) + "\n\n";
    for (const auto& [name, value] : summary_of(found)) {
        text += fmt::format("{:<16} {}\n", name, value);
    }
    for (report::table& cells : tables_of(found)) {
        cells.rows.insert(cells.rows.begin(), cells.columns);
        text += fmt::format("\n{}\n", fmt::join(lay_out("<>>>>>>", cells.rows), "\n"));
    }
    return text;
}

std::string to_json(const findings& found, const report::facts& setup, bool with_samples) {
    json made{
        {"workload", found.settings.workload},
        {"target", name_of_target(found.settings)},
        {"seconds", to_seconds(found.length)},
        {"problems", found.problems},
        {"notes", found.notes},
        {"offered", nullptr},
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
    if (const bit_rate offered = found.settings.offered) {
        made["offered"] = {{"gbit", static_cast<double>(offered.bits_per_second) / 1e9},
                           {"delivered_share", found.delivered_share()},
                           {"kept_up", found.kept_up()}};
    }
    made.update(lists_of(found));
    for (const auto& [name, value] : setup) {
        made["setup"][config::lower_case(name)] = value;
    }
    for (size_t i = 0; with_samples && i < found.samples.size(); ++i) {
        made["samples"].push_back(json_of(found.samples[i], found));
    }
    return made.dump(2, ' ', false, json::error_handler_t::replace) + "\n";
}

}  // namespace aceline::bench
