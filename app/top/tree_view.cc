#include "app/top/tree_view.h"

#include <span>

#include "app/report/subscribers.h"

namespace aceline::top {
namespace {

std::vector<table_row> tree_rows(const char* heading, std::span<const std::string> entries, size_t columns) {
    constexpr size_t width_of_figures = 62;
    std::vector<table_row> rows{{heading, "DOWN", "LIMIT", "DELAY", "UP", "LIMIT", "DELAY", "RTT", "LOSS"}};
    for (const std::string& line : entries) {
        const report::reply entry = report::reply::parse(line);
        const bool has_name = entry.at("name") != entry.at("id");
        const std::string label =
            report::label_of(entry, true) + ' ' + (has_name ? report::text_at(entry, "name") : "");
        table_row& row = rows.emplace_back();
        row.push_back(cut_to_width(label.substr(0, label.find_last_not_of(' ') + 1),
                                   std::max<size_t>(columns, 80) - width_of_figures));
        for (const char* way : {"down", "up"}) {
            const report::reply& half = entry.at(way);
            row.insert(row.end(), {report::short_number(half.at("rate_bps")), report::limit_of(half),
                                   report::delay_of(half)});
        }
        row.insert(row.end(), {report::round_trip_of(entry), report::loss_of(entry)});
    }
    return rows;
}

}  // namespace

std::vector<std::string> show_tree(const tree_sample& sample, size_t& first_node, screen_size size) {
    constexpr size_t other_rows = 6;  // two lines on top, and a gap and a heading for each table
    const report::reply result = report::reply::parse(sample.result);
    const size_t room = size.rows - std::min(size.rows, other_rows);
    const size_t nodes = std::min(sample.nodes.size(), room - std::min(sample.circuits.size(), room / 2));
    const size_t circuits = std::min(sample.circuits.size(), room - nodes);
    first_node = std::min(first_node, sample.nodes.size() - nodes);

    const size_t all_nodes = result.at("node_count");
    report::lines view{
        fmt::format("circuits {}  nodes {}{}", report::text_at(result, "circuit_count"), all_nodes,
                    nodes < all_nodes ? fmt::format(", showing {} to {} (arrows scroll)", first_node + 1,
                                                    first_node + nodes)
                                      : ""),
        report::unmatched_line(result.at("unmatched"))};
    // One table, so that the columns of both parts line up.
    std::vector<table_row> rows;
    if (nodes != 0) {
        rows = tree_rows("NODE", std::span(sample.nodes).subspan(first_node, nodes), size.columns);
        rows.insert(rows.begin(), table_row{});
    }
    rows.emplace_back();
    std::ranges::move(tree_rows("WORST CIRCUITS", std::span(sample.circuits).first(circuits), size.columns),
                      std::back_inserter(rows));
    std::ranges::move(lay_out("<>>>>>>>>", rows), std::back_inserter(view));
    return fit(std::move(view), size);
}

}  // namespace aceline::top
