#include "app/bench/findings.h"

#include <fmt/format.h>

#include <algorithm>

namespace aceline::bench {
namespace {

template <class Above, class Below>
double ratio(Above above, Below below) {
    return below > 0 ? static_cast<double>(above) / static_cast<double>(below) : 0;
}

rates rates_over(const run_totals& earlier, const run_totals& later, double seconds) {
    const auto of_either = [&](uint64_t load::results::* count) {
        return ratio(later.has_client ? later.client.results.*count - earlier.client.results.*count
                                      : later.server.results.*count - earlier.server.results.*count,
                     seconds);
    };
    uint64_t line_bytes = 0;
    for (const meter_counter id : {meter_counter::wire_bytes_sent, meter_counter::wire_bytes_received}) {
        line_bytes = std::max(
            {line_bytes, later.client[id] - earlier.client[id], later.server[id] - earlier.server[id]});
    }
    return {
        .payload_bits = 8 * ratio(later.bytes_delivered() - earlier.bytes_delivered(), seconds),
        .packets = ratio(later[meter_counter::frames_sent] - earlier[meter_counter::frames_sent], seconds),
        .segments = ratio(later[meter_counter::segments_received] - earlier[meter_counter::segments_received],
                          seconds),
        .connections = of_either(&load::results::established),
        .exchanges = of_either(&load::results::exchanges),
        .marks = ratio(later[meter_counter::marks_sent] - earlier[meter_counter::marks_sent], seconds),
        .line_bits = 8 * ratio(line_bytes, seconds)};
}

aqm::delay_histogram added_to(const aqm::delay_histogram& earlier, aqm::delay_histogram later) {
    return later -= earlier;
}

// One side alone may have to end its run with resets.
load::results without_our_resets(load::results results) {
    results.broken.erase(tcp::close_reason::aborted);
    return results;
}

std::vector<flow_findings> flows_between(const findings& found, const run_totals& begin,
                                         const run_totals& end) {
    const std::vector<flow> planned = flows_of(found.settings);
    std::vector<flow_findings> flows;
    for (size_t i = 0; i < end.flows.size(); ++i) {
        const flow_totals& before = begin.flows[i];
        const flow_totals& after = end.flows[i];
        duration rtt_sum{};
        for (const sample& taken : found.samples) {
            rtt_sum += taken.flows[i].rtt;
        }
        const bool sender_known = !after.sender.congestion.empty();
        flows.push_back(
            {.name = planned[i].name,
             .congestion =
                 sender_known ? after.sender.congestion : planned[i].traffic.profile.cc.congestion.name(),
             .payload_bits =
                 8 * ratio(after.bytes_delivered - before.bytes_delivered, to_seconds(found.length)),
             .rtt = rtt_sum / std::max<duration::rep>(std::ssize(found.samples), 1),
             .ce_marks = after.sender.reported.ce_packets -
                         std::min(after.sender.reported.ce_packets, before.sender.reported.ce_packets),
             .retransmissions =
                 sender_known ? after.sender.retransmissions - before.sender.retransmissions : 0,
             .exchange_time = added_to(before.exchange_time, after.exchange_time)});
    }
    return flows;
}

std::vector<std::string> notes_of(const findings& found, const run_totals& last) {
    const settings& config = found.settings;
    const feedback_quality& feedback = found.feedback;
    std::vector<std::string> notes;
    if (config.mark && feedback.marks_sent == 0) {
        const std::string_view cause = last[meter_counter::segments_sent] == 0
                                           ? "the generator sent no data"
                                           : "it chose no ECT segment that was sent";
        notes.push_back(
            feedback.marks_received == 0
                ? fmt::format("--mark had no effect: {}, and marked none that it received", cause)
                : fmt::format("--mark measured no feedback: {}; it marked {} segments that it received",
                              cause, feedback.marks_received));
    }
    if (!config.mark && feedback.counts_ect1) {
        notes.emplace_back("--mark-with had no effect without --mark");
    }
    if (config.ack_loss > 0 && last[meter_counter::drop_ack_loss] == 0) {
        notes.push_back(fmt::format("--ack-loss had no effect on the {} pure ACKs that arrived",
                                    last[meter_counter::acks_received]));
    }
    if (config.traffic.talk.verify &&
        last.client.results.bytes_received + last.server.results.bytes_received == 0) {
        notes.emplace_back("--verify had no effect: the generator received no data");
    }
    return notes;
}

target_cost cost_of(const run_totals& begin, const run_totals& end, size_t workers, double tsc_hz) {
    const uint64_t cycles = end.target.busy_cycles - begin.target.busy_cycles;
    const double busy_seconds = ratio(cycles, tsc_hz);
    const auto cycles_per = [&](meter_counter id) { return ratio(cycles, end[id] - begin[id]); };
    return {.busy_share = ratio(busy_seconds, to_seconds(end.at - begin.at) * static_cast<double>(workers)),
            .cycles_per_segment = cycles_per(meter_counter::segments_received),
            .cycles_per_frame = cycles_per(meter_counter::frames_sent),
            .frames_per_poll = ratio(end[meter_counter::frames_sent] - begin[meter_counter::frames_sent],
                                     end.target.busy_polls - begin.target.busy_polls),
            .per_busy_second = rates_over(begin, end, busy_seconds),
            .flows = end.target_flows,
            .bytes_per_flow = ratio(end.target_flow_bytes, end.target_flows)};
}

std::vector<std::string> problems_of(const run_totals& last) {
    std::vector<std::string> problems;
    for (const auto& [name, side] : {std::pair{"client", &last.client}, {"server", &last.server}}) {
        for (const std::string& failure : without_our_resets(side->results).failures()) {
            problems.push_back(fmt::format("{}: {}", name, failure));
        }
        if (side->open != 0) {
            problems.push_back(fmt::format("{}: {} connections did not close", name, side->open));
        }
    }
    return problems;
}

// Named as in "client.tcp.timeouts".
std::map<std::string, uint64_t> nonzero_counters(const run_totals& totals) {
    std::map<std::string, uint64_t> named;
    for (const auto& [stack, samples] : totals.counters) {
        for (const counter_sample& each : samples) {
            if (each.value != 0) {
                named[std::string(stack).append(".").append(each.group).append(".").append(each.name)] =
                    each.value;
            }
        }
    }
    return named;
}

}  // namespace

sample sample_between(const run_totals& earlier, const run_totals& later) {
    const double seconds = to_seconds(later.at - earlier.at);
    const aqm::delay_histogram times =
        added_to(earlier.client.results.exchange_time, later.client.results.exchange_time);
    sample taken{.rates = rates_over(earlier, later, seconds),
                 .open = std::max(later.client.open, later.server.open),
                 .exchange_p50 = times.quantile(0.5),
                 .exchange_p99 = times.quantile(0.99)};
    for (size_t i = 0; i < later.flows.size(); ++i) {
        const flow_totals& before = earlier.flows[i];
        const flow_totals& after = later.flows[i];
        taken.flows.push_back({8 * ratio(after.bytes_delivered - before.bytes_delivered, seconds),
                               after.sender.rtt,
                               added_to(before.exchange_time, after.exchange_time).quantile(0.5)});
    }
    for (const auto& [name, queue] : later.queues) {
        taken.queue_delays[name] = added_to(earlier.queues.at(name).delay, queue.delay).mean();
    }
    return taken;
}

findings evaluate(const settings& config, const run_totals& begin, const run_totals& end,
                  const run_totals& last, std::vector<sample> samples, double tsc_hz) {
    const load::results& near = config.has_client() ? last.client.results : last.server.results;
    findings found{.settings = config,
                   .length = end.at - begin.at,
                   .rates = rates_over(begin, end, to_seconds(end.at - begin.at)),
                   .connect_time = end.client.results.connect_time,
                   .exchange_time = end.client.results.exchange_time,
                   .feedback = feedback_of(config, last),
                   .connections_established = near.established,
                   .connections_failed = without_our_resets(near).failed(),
                   .counters = nonzero_counters(last),
                   .samples = std::move(samples),
                   .faults = faults_of(config, last)};
    found.exchange_time -= begin.client.results.exchange_time;
    if (config.traffic.total != 0) {
        found.connect_time -= begin.client.results.connect_time;
    }
    for (size_t i = 0; i < end.generators.size(); ++i) {
        const uint64_t cycles = end.generators[i].busy_cycles - begin.generators[i].busy_cycles;
        found.generator_busy_share =
            std::max(found.generator_busy_share, ratio(cycles, tsc_hz * to_seconds(found.length)));
    }
    if (config.in_process()) {
        found.target = cost_of(begin, end, config.target_cpus.size(), tsc_hz);
    }
    aqm::delay_histogram timed = added_to(begin.client.ledger.report_delay, end.client.ledger.report_delay);
    timed += added_to(begin.server.ledger.report_delay, end.server.ledger.report_delay);
    found.feedback.report_delay = timed.count() != 0 ? timed : found.feedback.report_delay;
    found.flows = flows_between(found, begin, end);
    for (const auto& [name, after] : end.queues) {
        const queue_totals& before = begin.queues.at(name);
        found.queues[name] = {after.ce_marks - before.ce_marks, after.sce_marks - before.sce_marks,
                              after.drops - before.drops, added_to(before.delay, after.delay)};
    }
    found.problems = problems_of(last);
    found.notes = notes_of(found, last);
    for (const fault& each : found.faults) {
        (each.fails ? found.problems : found.notes).push_back(fmt::format("{}: {}", each.name, each.message));
    }
    return found;
}

}  // namespace aceline::bench
