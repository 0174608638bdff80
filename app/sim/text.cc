// An outcome as tables.
#include <fmt/format.h>

#include "app/sim/outcome.h"
#include "base/columns.h"

namespace aceline::sim {
namespace {

std::string megabits_text(double bits) {
    return bits > 0 ? fmt::format("{:.{}f}", bits / 1e6, bits < 1e6 ? 3 : 2) : "-";
}

std::string milliseconds_text(duration span) {
    return fmt::format("{:.2f}", to_seconds(span) * 1e3);
}

// The first `text_columns` are flush left. Empty if there are only headings.
std::string table_text(const std::vector<table_row>& rows, size_t text_columns = 1) {
    const std::string alignment =
        std::string(text_columns, '<').append(rows.front().size() - text_columns, '>');
    return rows.size() > 1 ? fmt::format("{}\n", fmt::join(lay_out(alignment, rows), "\n")) : "";
}

std::string flow_notes(const outcome& found) {
    constexpr uint64_t enough_for_percentiles = 20;
    std::string notes;
    for (const flow_outcome& flow : found.flows) {
        if (const aqm::delay_histogram& times = flow.client.transfer_time;
            times.count() >= enough_for_percentiles) {
            notes +=
                fmt::format("{} completed in {} ms at p50, {} at p90 and {} at p99\n", flow.name,
                            milliseconds_text(times.quantile(0.5)), milliseconds_text(times.quantile(0.9)),
                            milliseconds_text(times.quantile(0.99)));
        }
        if (flow.was_window_limited()) {
            notes += fmt::format(
                "{} was limited by its receive window for {:.0f}% of the time; see max_buffer and "
                "initial_receive_window\n",
                flow.name, flow.window_limited_share * 100);
        }
    }
    return notes;
}

std::string flows_text(const outcome& found) {
    std::vector<table_row> rows{{"Flow", "Down Mbit/s", "Up Mbit/s", "Completed", "Mean time ms",
                                 "Longest ms", "Exchange p50 ms", "p99 ms", "Byte age ms"}};
    for (const flow_outcome& flow : found.flows) {
        const load::results& client = flow.client;
        const bool timed = client.transfers != 0;
        const bool repeated = client.exchanges > client.opened;
        const duration age = flow.goodput_up > flow.goodput_down ? flow.age_up : flow.age_down;
        rows.push_back({flow.name, megabits_text(flow.goodput_down), megabits_text(flow.goodput_up),
                        fmt::format("{}/{}", client.completed, client.opened),
                        timed ? milliseconds_text(client.mean_transfer()) : "-",
                        timed ? milliseconds_text(client.longest_transfer) : "-",
                        repeated ? milliseconds_text(client.exchange_time.quantile(0.5)) : "-",
                        repeated ? milliseconds_text(client.exchange_time.quantile(0.99)) : "-",
                        flow.goodput() > 0 ? milliseconds_text(age) : "-"});
    }
    return table_text(rows) + flow_notes(found);
}

std::string marks_text(const outcome& found) {
    std::vector<table_row> rows{{"Flow", "Leg", "Feedback", "Sender", "CE made", "learnt", "CE bytes made",
                                 "learnt", "ECT(1) bytes", "learnt", "Resent"}};
    std::string notes;
    for (const flow_outcome& flow : found.flows) {
        for (const leg_outcome& leg : flow.legs) {
            for (const bool up : {false, true}) {
                const direction_outcome& way = up ? leg.up : leg.down;
                if ((up ? flow.client : flow.server).bytes_written == 0 && way.made.ce_packets == 0) {
                    continue;
                }
                rows.push_back({flow.name, fmt::format("{} {}", leg.name, up ? "up" : "down"),
                                std::string(name_of(leg.feedback)), std::string(way.congestion),
                                std::to_string(way.made.ce_packets), std::to_string(way.learnt.ce_packets),
                                std::to_string(way.made.ce_bytes), std::to_string(way.learnt.ce_bytes),
                                std::to_string(way.made.ect1_bytes), std::to_string(way.learnt.ect1_bytes),
                                std::to_string(way.retransmissions)});
            }
            if (!leg.fallbacks.empty()) {
                notes += fmt::format("{} fell back on its {} leg: {}\n", flow.name, leg.name,
                                     fmt::join(leg.fallbacks, ", "));
            }
        }
    }
    return table_text(rows, 4) + notes;
}

std::string floods_text(const outcome& found) {
    std::vector<table_row> rows{{"Flood", "Mbit/s delivered", "Packets sent", "delivered"}};
    for (const flood_outcome& flood : found.floods) {
        rows.push_back({flood.name, megabits_text(flood.delivered_rate), std::to_string(flood.sent_packets),
                        std::to_string(flood.delivered_packets)});
    }
    return table_text(rows);
}

std::string queues_text(const outcome& found) {
    std::vector<table_row> rows{
        {"Queue", "Link use", "Mean delay ms", "p99 ms", "CE marks", "SCE marks", "Drops"}};
    const auto add = [&](std::string name, std::string use, const queue_figures& queue) {
        rows.push_back({std::move(name), std::move(use), milliseconds_text(queue.delay.mean()),
                        milliseconds_text(queue.delay.quantile(0.99)), std::to_string(queue.ce_marks),
                        std::to_string(queue.sce_marks), std::to_string(queue.drops)});
    };
    for (const bottleneck_outcome& queue : found.bottlenecks) {
        const bool has_no_rate = queue.link_use == 0 && queue.packets != 0;  // only its circuits have one
        add(queue.name, has_no_rate ? "-" : fmt::format("{:.1f}%", queue.link_use * 100), queue);
        for (const queue_class_outcome& part : queue.classes) {
            if (part.packets != 0 && part.packets != queue.packets) {
                add(fmt::format("  {}", part.name), "", part);
            }
        }
    }
    return table_text(rows);
}

std::string subscribers_text(const outcome& found) {
    if (!found.subscribers) {
        return "";
    }
    std::vector<table_row> rows{{"Subscriber", "Parent", "Way", "Limit Mbit/s", "Mbit/s", "p99 delay ms",
                                 "CE marks", "SCE marks", "Drops", "Access RTT ms"}};
    const auto add = [&](const std::string& name, const subscriber_outcome& each) {
        for (const auto way : {subscribers::down, subscribers::up}) {
            if (const half_outcome& half = each.halves[way]; half.totals.bytes + half.totals.drops != 0) {
                rows.push_back({name, each.parent, way == subscribers::up ? "up" : "down",
                                megabits_text(static_cast<double>(half.limit.bits_per_second)),
                                megabits_text(half.rate), milliseconds_text(half.delay_p99),
                                std::to_string(half.totals.ce_marks), std::to_string(half.totals.sce_marks),
                                std::to_string(half.totals.drops),
                                each.rtt > 0s ? milliseconds_text(each.rtt) : "-"});
            }
        }
    };
    for (const subscriber_outcome& node : found.subscribers->nodes) {
        add("node " + node.id, node);
    }
    for (const subscriber_outcome& circuit : found.subscribers->circuits) {
        add(circuit.name.empty() ? circuit.id : circuit.id + ' ' + circuit.name, circuit);
    }
    add("(no circuit)", found.subscribers->others);
    return table_text(rows, 3);
}

}  // namespace

std::string to_text(const outcome& found) {
    std::string text = fmt::format("Scenario {}, seed {}: {:.6g} s of virtual time", found.name, found.seed,
                                   to_seconds(found.length));
    if (found.warm_up > 0s) {
        text += fmt::format("; rates and queues after a warm-up of {:g} s", to_seconds(found.warm_up));
    }
    text += found.description.empty() ? "\n" : "\n" + found.description + "\n";
    for (const std::string& part : {flows_text(found), marks_text(found), floods_text(found),
                                    subscribers_text(found), queues_text(found)}) {
        text += part.empty() ? "" : "\n" + part;
    }
    const std::vector<std::string> problems = found.problems();
    if (problems.empty()) {
        return text + "\nEvery byte arrived intact, every connection closed and no buffer leaked.\n";
    }
    return text + fmt::format("\nFAILED: {}\n", fmt::join(problems, "\nFAILED: "));
}

}  // namespace aceline::sim
