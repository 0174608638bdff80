#include "app/bench/findings.h"

#include <fmt/format.h>

#include <algorithm>

namespace aceline::bench {
namespace {

template <class Above, class Below>
double ratio(Above above, Below below) {
    return below > 0 ? static_cast<double>(above) / static_cast<double>(below) : 0;
}

uint64_t excess(uint64_t more, uint64_t less) {
    return more > less ? more - less : 0;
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

feedback_quality feedback_of(const settings& config, const run_totals& last) {
    load::leg_totals legs = last.client.legs;
    legs += last.server.legs;
    feedback_quality made{
        .counts_ect1 = config.mark.codepoint == wire::ecn_codepoint::ect1,
        .marks_sent = last[meter_counter::marks_sent],
        .bytes_sent = last[meter_counter::marked_bytes_sent],
        .retransmissions = legs.retransmissions,
        .acks_per_segment = ratio(last[meter_counter::acks_received], last[meter_counter::segments_sent]),
        .report_delay = last.client.report_delay};
    made.report_delay += last.server.report_delay;
    made.marks_reported = made.counts_ect1 ? 0 : legs.reported.ce_packets;
    made.bytes_reported = made.counts_ect1 ? legs.reported.ect1_bytes : legs.reported.ce_bytes;
    // The least that either side got, since the counts are summed.
    std::optional<ecn::mode> least;
    for (const side_totals* side : {&last.client, &last.server}) {
        if (!side->results.closed.empty() && ((*side)[meter_counter::segments_sent] != 0 || !least)) {
            least = std::min(least.value_or(ecn::mode::accecn), side->results.closed.front().feedback);
        }
    }
    made.mode = least.value_or(ecn::mode::off);
    return made;
}

target_cost cost_of(const run_totals& begin, const run_totals& end, double tsc_hz) {
    const uint64_t cycles = end.target.busy_cycles - begin.target.busy_cycles;
    const double busy_seconds = ratio(cycles, tsc_hz);
    const auto cycles_per = [&](meter_counter id) { return ratio(cycles, end[id] - begin[id]); };
    return {.busy_share = ratio(busy_seconds, to_seconds(end.at - begin.at)),
            .cycles_per_segment = cycles_per(meter_counter::segments_received),
            .cycles_per_frame = cycles_per(meter_counter::frames_sent),
            .frames_per_poll = ratio(end[meter_counter::frames_sent] - begin[meter_counter::frames_sent],
                                     end.target.busy_polls - begin.target.busy_polls),
            .per_busy_second = rates_over(begin, end, busy_seconds),
            .flows = end.target_flows,
            .bytes_per_flow = ratio(end.target_flow_bytes, end.target_flows)};
}

std::vector<std::string> problems_of(const findings& found, const run_totals& last) {
    std::vector<std::string> problems;
    for (const auto& [name, side] : {std::pair{"client", &last.client}, {"server", &last.server}}) {
        load::results results = side->results;
        // One side alone may have to end its run with resets.
        results.broken.erase(tcp::close_reason::aborted);
        for (const std::string& failure : results.failures()) {
            problems.push_back(fmt::format("{}: {}", name, failure));
        }
        if (side->open != 0) {
            problems.push_back(fmt::format("{}: {} connections did not close", name, side->open));
        }
    }
    // A marked segment that was lost is rightly never reported, and lost ACKs make ACE an estimate.
    const feedback_quality& feedback = found.feedback;
    if (problems.empty() && found.settings.has_client() && found.settings.ack_loss == 0 &&
        feedback.retransmissions == 0 && feedback.lost() != 0) {
        problems.push_back(fmt::format("the target left {} {} unreported", feedback.lost(),
                                       feedback.counts_ect1 ? "marked bytes" : "marks"));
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

uint64_t feedback_quality::lost() const {
    if (mode != ecn::mode::accecn) {
        return 0;
    }
    return counts_ect1 ? excess(bytes_sent, bytes_reported) : excess(marks_sent, marks_reported);
}

uint64_t feedback_quality::invented() const {
    if (mode != ecn::mode::accecn) {
        return 0;
    }
    return counts_ect1 ? excess(bytes_reported, bytes_sent) : excess(marks_reported, marks_sent);
}

rates rates_between(const run_totals& earlier, const run_totals& later) {
    return rates_over(earlier, later, to_seconds(later.at - earlier.at));
}

findings evaluate(const settings& config, const run_totals& begin, const run_totals& end,
                  const run_totals& last, double tsc_hz) {
    const load::results& near = config.has_client() ? last.client.results : last.server.results;
    findings found{.settings = config,
                   .length = end.at - begin.at,
                   .rates = rates_between(begin, end),
                   .connect_time = end.client.results.connect_time,
                   .exchange_time = end.client.results.exchange_time,
                   .feedback = feedback_of(config, last),
                   .connections_established = near.established,
                   .connections_failed = near.failed(),
                   .counters = nonzero_counters(last)};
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
        found.target = cost_of(begin, end, tsc_hz);
    }
    found.problems = problems_of(found, last);
    return found;
}

}  // namespace aceline::bench
