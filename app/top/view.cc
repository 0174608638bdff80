#include "app/top/view.h"

#include <fmt/format.h>

#include <map>

#include "app/report/reply.h"
#include "base/columns.h"

namespace aceline::top {
namespace {

using report::add_section;
using report::headline;
using report::lines;
using report::number_at;
using report::rate_limit;
using report::reply;
using report::short_number;
using report::short_time;
using report::text_at;

// Two samples of `stats`, and what happened between them.
struct stats_change {
    double now(const std::string& path) const { return number_at(latest, path); }
    double grown(const std::string& path) const {
        return std::max(0.0, now(path) - number_at(earlier, path));
    }
    double share(const std::string& part, const std::string& whole) const {
        return grown(whole) == 0 ? 0 : grown(part) / grown(whole);
    }
    double per_second(const std::string& path) const { return share(path, "/uptime_seconds"); }

    double drops_per_second(const std::string& path) const {
        double sum = 0;
        for (const auto& [name, value] : latest.at(reply::json_pointer(path)).items()) {
            const std::string below = fmt::format("{}/{}", path, name);
            sum += value.is_object()           ? drops_per_second(below)
                   : name.starts_with("drop_") ? per_second(below)
                                               : 0;
        }
        return sum;
    }

    reply earlier;
    reply latest;
};

lines top_ports(const stats_change& stats) {
    std::vector<table_row> rows{
        {"PORT", "LINK", "IN bit/s", "pkt/s", "OUT bit/s", "pkt/s", "DROP/s", "LIMIT", "BACKLOG"}};
    for (const auto& [index, port] : stats.latest.at("ports").items()) {
        const std::string at = "/ports/" + index;
        const auto rate = [&](const char* counter, double scale) {
            return short_number(scale * stats.per_second(at + "/counters/nic/" + counter));
        };
        rows.push_back({text_at(port, "name"), port.at("link_up") ? "up" : "DOWN", rate("rx_bytes", 8),
                        rate("rx_packets", 1), rate("tx_bytes", 8), rate("tx_packets", 1),
                        short_number(stats.drops_per_second(at + "/counters")), rate_limit(port.at("egress")),
                        short_number(number_at(port, "/egress/counters/backlog_bytes")) + 'B'});
    }
    return lay_out("<<>>>>>>>", rows);
}

lines top_queues(const stats_change& stats) {
    std::vector<table_row> rows{{"QUEUE", "AQM", "bit/s", "DELAY", "CE/s", "SCE/s", "DROP/s"}};
    for (const auto& [index, port] : stats.latest.at("ports").items()) {
        for (const auto& [number, queue] : port.at("egress").at("queues").items()) {
            const std::string at = fmt::format("/ports/{}/egress/queues/{}", index, number);
            rows.push_back({text_at(port, "name") + ' ' + text_at(queue, "name"),
                            text_at(port.at("egress"), "aqm"),
                            short_number(8 * stats.per_second(at + "/counters/sent_bytes")),
                            short_time(stats.share(at + "/delay/sum_seconds", at + "/delay/count")),
                            short_number(stats.per_second(at + "/counters/ce_marks")),
                            short_number(stats.per_second(at + "/counters/sce_marks")),
                            short_number(stats.drops_per_second(at + "/counters"))});
        }
    }
    return lay_out("<<>>>>>", rows);
}

lines top_workers(const stats_change& stats, size_t columns) {
    lines section{"worker load"};
    const size_t indent = section.front().size();
    for (size_t index = 0; index < stats.latest.at("workers").size(); ++index) {
        const std::string at = fmt::format("/workers/{}/", index);
        const std::string cell = fmt::format(" {:>2}:{:>3.0f}%", index,
                                             100 * stats.share(at + "busy_seconds", at + "total_seconds"));
        if (section.back().size() + cell.size() > columns) {
            section.emplace_back(indent, ' ');
        }
        section.back() += cell;
    }
    return section;
}

std::string shortened(const std::string& text, size_t width) {
    return text.size() <= width ? text : ".." + text.substr(text.size() - width + 2);
}

lines top_flows(const top_sample& earlier, const top_sample& latest, screen_size room) {
    const auto identity = [](const reply& flow) {
        return text_at(flow.at("client"), "remote") + text_at(flow.at("client"), "local");
    };
    std::map<std::string, reply> before;
    for (const std::string& line : earlier.flows) {
        const reply flow = reply::parse(line);
        before[identity(flow)] = flow;
    }
    constexpr size_t width_of_figures = 48;
    const size_t for_names = std::max<size_t>(room.columns, 80) - width_of_figures;
    std::multimap<double, table_row, std::greater<>> busiest;
    for (const std::string& line : latest.flows) {
        stats_change flow{reply::object(), reply::parse(line)};
        // For a flow that was not there before, the rates are those since its start.
        if (const auto known = before.find(identity(flow.latest));
            known != before.end() && known->second.at("age_seconds") < flow.latest.at("age_seconds")) {
            flow.earlier = known->second;
        }
        const auto rate = [&](const char* path) { return flow.share(path, "/age_seconds"); };
        const double down = 8 * rate("/client/bytes_acknowledged");
        const double up = 8 * rate("/client/bytes_received");
        const reply& client = flow.latest.at("client");
        busiest.emplace(
            down + up,
            table_row{
                shortened(text_at(client, "remote"), for_names * 2 / 3),
                shortened(text_at(flow.latest, "service"), for_names / 3),
                shortened(text_at(client, "feedback"), 7) + (client.at("fallbacks").empty() ? "" : "!"),
                short_number(down), short_number(up), short_time(client.at("rtt_seconds")),
                short_number(flow.now("/client/congestion_window")),
                short_number(rate("/client/reported/ce_packets") + rate("/client/received/ce_packets"))});
    }
    std::vector<table_row> rows{{"CLIENT", "SERVICE", "ECN", "DOWN", "UP", "RTT", "CWND", "CE/s"}};
    for (auto next = busiest.begin(); next != busiest.end() && rows.size() < room.rows; ++next) {
        rows.push_back(next->second);
    }
    return lay_out("<<<>>>>>", rows);
}

// Each worker has a limit of its own, and all share the pool. Whichever is nearest to running out counts.
double buffers_used(const stats_change& stats) {
    double most =
        stats.now("/counters/buffers/in_use") / std::max(stats.now("/counters/buffers/capacity"), 1.0);
    for (size_t index = 0; index < stats.latest.at("workers").size(); ++index) {
        most = std::max(most, stats.now(fmt::format("/workers/{}/buffers_claimed", index)));
    }
    return most;
}

}  // namespace

lines show_top(const top_sample& earlier, const top_sample& latest, screen_size size) {
    const stats_change stats{reply::parse(earlier.stats), reply::parse(latest.stats)};
    lines view = top_workers(stats, size.columns);
    view.insert(view.begin(),
                fmt::format("{}  buffers {:.0f}%  drops/s {}", headline(stats.latest),
                            100 * buffers_used(stats), short_number(stats.drops_per_second("/counters"))));
    add_section(view, top_ports(stats));
    add_section(view, top_queues(stats));
    add_section(view,
                top_flows(earlier, latest, {size.columns, size.rows - std::min(size.rows, view.size() + 1)}));
    return fit(std::move(view), size);
}

}  // namespace aceline::top
