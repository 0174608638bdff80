#include "control/subscriber_view.h"

#include <fmt/format.h>

#include <nlohmann/json.hpp>
#include <set>

#include "base/columns.h"

namespace aceline::control {
namespace {

using subscribers::half_report;
using subscribers::kind;

// In the order `worst`, a loss of 1% weighs as much as a delay of 20 ms.
constexpr double seconds_for_total_loss = 2;

double measure_of(const subscribers::report& figures, subscriber_order order) {
    const auto& [down, up] = figures.halves;
    const double delay = to_seconds(std::max(down.delay_p99, up.delay_p99));
    const auto use = [](const half_report& half) {
        return half.limit ? static_cast<double>(half.rate.bits_per_second) /
                                static_cast<double>(half.limit.bits_per_second)
                          : 0;
    };
    switch (order) {
        case subscriber_order::bytes:
            return static_cast<double>(down.totals.bytes + up.totals.bytes);
        case subscriber_order::rate:
            return static_cast<double>(down.rate.bits_per_second + up.rate.bits_per_second);
        case subscriber_order::use:
            return std::max(use(down), use(up));
        case subscriber_order::delay:
            return delay;
        case subscriber_order::rtt:
            return to_seconds(figures.rtt);
        case subscriber_order::loss:
            return figures.retransmitted_share;
        case subscriber_order::drops:
            return static_cast<double>(down.totals.drops + up.totals.drops);
        case subscriber_order::marks:
            return static_cast<double>(down.totals.ce_marks + down.totals.sce_marks + up.totals.ce_marks +
                                       up.totals.sce_marks);
        default:
            return delay + to_seconds(figures.rtt) + seconds_for_total_loss * figures.retransmitted_share;
    }
}

// Keeps the entries with the largest measures above zero.
class ranking {
public:
    explicit ranking(size_t most) : most_(most) {}

    void offer(const subscriber_entry& entry, double measure) {
        if (measure > 0) {
            kept_.emplace_back(-measure, entry);
        }
        if (kept_.size() / 4 > most_) {
            keep_first();
        }
    }
    // Largest first.
    const std::vector<std::pair<double, subscriber_entry>>& finish() {
        keep_first();
        return kept_;
    }

private:
    void keep_first() {
        std::ranges::sort(kept_);
        kept_.resize(std::min(kept_.size(), most_));
    }

    size_t most_;
    std::vector<std::pair<double, subscriber_entry>> kept_;
};

void append_traffic(const half_report& half, std::string& line) {
    fmt::format_to(
        std::back_inserter(line),
        R"("rate_bps":{},"bytes":{},"drops":{},"ce_marks":{},"sce_marks":{},"delay_p99_seconds":{:.6f}}})",
        half.rate.bits_per_second, half.totals.bytes, half.totals.drops, half.totals.ce_marks,
        half.totals.sce_marks, to_seconds(half.delay_p99));
}

const char* name_of_way(subscribers::direction way) {
    return way == subscribers::down ? "down" : "up";
}

subscribers::report unmatched_in(const subscriber_lists& lists, instant now) {
    subscribers::report sum;
    for (const subscriber_list& list : lists) {
        const subscribers::report part = list.store->report_on_others(now);
        for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
            half_report& half = sum.halves[way];
            const half_report& more = part.halves[way];
            half.rate.bits_per_second += more.rate.bits_per_second;
            half.totals.bytes += more.totals.bytes;
            half.totals.drops += more.totals.drops;
            half.totals.ce_marks += more.totals.ce_marks;
            half.totals.sce_marks += more.totals.sce_marks;
            half.delay_p99 = std::max(half.delay_p99, more.delay_p99);
        }
    }
    return sum;
}

// Several workers may have seen one address.
std::vector<subscribers::address_report> merge_busiest(std::vector<subscribers::address_report> reports) {
    constexpr size_t most_addresses = 10;
    std::ranges::sort(reports, {}, [](const auto& seen) {
        return std::tuple(seen.address.words[0], seen.address.words[1], seen.way);
    });
    std::vector<subscribers::address_report> merged;
    for (const subscribers::address_report& seen : reports) {
        if (merged.empty() || merged.back().address != seen.address || merged.back().way != seen.way) {
            merged.push_back({seen.address, seen.way});
        }
        merged.back().bytes += seen.bytes;
        merged.back().recent += seen.recent;
    }
    std::ranges::stable_sort(merged, std::greater(), &subscribers::address_report::recent);
    merged.resize(std::min(merged.size(), most_addresses));
    return merged;
}

std::string unmatched_json(const subscribers::report& traffic,
                           const std::vector<subscribers::address_report>& busiest) {
    std::string text = "{";
    for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
        text += fmt::format(R"("{}":{{)", name_of_way(way));
        append_traffic(traffic.halves[way], text);
        text += ',';
    }
    text += R"("busiest":[)";
    for (const subscribers::address_report& seen : busiest) {
        text += fmt::format(R"({}{{"address":"{}","direction":"{}","bytes":{}}})",
                            &seen == busiest.data() ? "" : ",", to_string(seen.address),
                            name_of_way(seen.way), seen.bytes);
    }
    return text + "]}";
}

// One kind of entry: it selects, sorts, limits and writes them.
class listing {
public:
    listing(const subscriber_lists& lists, const subscribers_request& asked, instant (*clock)(),
            const line_sink& output)
        : lists_(lists), asked_(asked), scope_(lists, asked.name), clock_(clock), output_(output) {
        for (const subscriber_list& list : asked.overridden ? std::span(lists) : std::span(lists).first(0)) {
            for (const auto& [key, rates] : list.store->overrides()) {
                const auto index = key.first == kind::node ? list.known->node_names.find(key.second)
                                                           : list.known->circuit_ids.find(key.second);
                if (index) {
                    overridden_.insert({&list, *index, key.first});
                }
            }
        }
    }

    // Returns how many there are without the limit.
    size_t write(kind which) {
        room_ = asked_.limit != 0 ? asked_.limit : SIZE_MAX;
        const size_t count = which == kind::node && asked_.tree ? write_tree() : write_ranked(which);
        output_(std::exchange(lines_, {}));
        return count;
    }

private:
    void for_each(kind which, const std::function<void(subscriber_entry)>& visit) const {
        scope_.for_each(which, [&](subscriber_entry entry) {
            if (!asked_.overridden || overridden_.contains(entry)) {
                visit(entry);
            }
        });
    }

    void put(const subscriber_entry& entry) {
        constexpr size_t bytes_per_write = 65536;
        if (room_ != 0) {
            --room_;
            append_json(entry, clock_(), lines_);
        }
        if (lines_.size() > bytes_per_write) {
            output_(lines_);
            lines_.clear();
        }
    }

    // Those whose measure is zero come last, in the order of the configuration, and take no memory.
    size_t write_ranked(kind which) {
        size_t count = 0;
        ranking first(room_);
        for_each(which, [&](subscriber_entry entry) {
            ++count;
            if (entry.was_used()) {
                first.offer(entry, measure_of(entry.report(clock_()), asked_.sort));
            }
        });
        std::vector<std::vector<bool>> written(lists_.size());
        for (const auto& [measure, entry] : first.finish()) {
            put(entry);
            std::vector<bool>& of_list = written[entry.list - lists_.data()];
            of_list.resize(std::max<size_t>(of_list.size(), entry.index + 1));
            of_list[entry.index] = true;
        }
        if (room_ != 0) {
            for_each(which, [&](subscriber_entry entry) {
                const std::vector<bool>& of_list = written[entry.list - lists_.data()];
                if (entry.index >= of_list.size() || !of_list[entry.index]) {
                    put(entry);
                }
            });
        }
        return count;
    }

    // A node's path from the top sorts it after its parent, and before its parent's next sibling.
    size_t write_tree() {
        std::vector<std::pair<std::vector<uint32_t>, subscriber_entry>> nodes;
        for_each(kind::node, [&](subscriber_entry entry) {
            std::vector<uint32_t> path;
            for (uint32_t next = entry.index; next != subscribers::no_parent;
                 next = entry.list->network().nodes[next].parent) {
                path.insert(path.begin(), next);
            }
            nodes.emplace_back(std::move(path), entry);
        });
        std::ranges::sort(nodes);
        for (const auto& [path, entry] : nodes) {
            put(entry);
        }
        return nodes.size();
    }

    const subscriber_lists& lists_;
    const subscribers_request& asked_;
    const subscriber_scope scope_;
    instant (*clock_)();
    const line_sink& output_;
    std::set<subscriber_entry> overridden_;
    size_t room_ = 0;
    std::string lines_;
};

}  // namespace

std::string json_text(std::string_view text) {
    if (std::ranges::all_of(text, [](char c) { return c >= ' ' && c <= '~' && c != '"' && c != '\\'; })) {
        return fmt::format("\"{}\"", text);
    }
    const bool only_ascii = printable(text) != text;
    return nlohmann::json(text).dump(-1, ' ', only_ascii, nlohmann::json::error_handler_t::replace);
}

// Written directly, since there may be millions.
void append_json(const subscriber_entry& entry, instant now, std::string& lines) {
    const auto out = std::back_inserter(lines);
    const subscribers::report figures = entry.report(now);
    const subscribers::network& all = entry.list->network();
    const bool is_node = entry.which == kind::node;
    fmt::format_to(out, R"({{"kind":"{}","id":{},"name":{},"parent":{},)", is_node ? "node" : "circuit",
                   json_text(figures.id), json_text(figures.name),
                   figures.parent.empty() ? "null" : json_text(figures.parent));
    if (is_node) {
        size_t depth = 0;
        for (uint32_t next = entry.index; (next = all.nodes[next].parent) != subscribers::no_parent;) {
            ++depth;
        }
        fmt::format_to(out, R"("depth":{},)", depth);
    } else if (!entry.list->port.empty()) {
        fmt::format_to(out, R"("port":{},)", json_text(entry.list->port));
    }
    fmt::format_to(out, R"("rtt_seconds":{:.6f},"retransmitted_share":{:.6f})", to_seconds(figures.rtt),
                   figures.retransmitted_share);
    const subscribers::rate_pair& plan =
        is_node ? all.nodes[entry.index].rate : all.circuits[entry.index].greatest;
    for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
        const half_report& half = figures.halves[way];
        fmt::format_to(out, R"(,"{}":{{"limit_bps":{},"plan_bps":{},"overridden":{},)", name_of_way(way),
                       half.limit.bits_per_second, plan[way].bits_per_second, half.overridden);
        if (is_node) {
            fmt::format_to(out, R"("follows_link":{},)", half.follows);
        } else {
            fmt::format_to(out, R"("guaranteed_bps":{},)", half.guaranteed.bits_per_second);
        }
        append_traffic(half, lines);
    }
    lines += "}\n";
}

std::string list_subscribers(const subscriber_lists& lists, const subscribers_request& asked,
                             std::vector<subscribers::address_report> busiest, instant (*clock)(),
                             const line_sink& output) {
    listing selected(lists, asked, clock, output);
    const size_t circuits = selected.write(kind::circuit);
    const size_t nodes = selected.write(kind::node);
    return fmt::format(R"({{"circuit_count":{},"node_count":{},"unmatched":{}}})", circuits, nodes,
                       unmatched_json(unmatched_in(lists, clock()), merge_busiest(std::move(busiest))));
}

subscriber_summary summarize(subscriber_lists lists, instant (*clock)()) {
    constexpr std::array orders{subscriber_order::rate, subscriber_order::delay, subscriber_order::rtt,
                                subscriber_order::loss};
    subscriber_summary made{.lists = std::move(lists)};
    const subscriber_scope all(made.lists, {});
    std::vector<ranking> rankings(orders.size(), ranking(subscriber_summary::circuits_by_each_measure));
    all.for_each(kind::circuit, [&](subscriber_entry entry) {
        ++made.circuits;
        if (!entry.was_used()) {
            return;
        }
        const subscribers::report figures = entry.report(clock());
        for (size_t i = 0; i < orders.size(); ++i) {
            rankings[i].offer(entry, measure_of(figures, orders[i]));
        }
        if (measure_of(figures, subscriber_order::rate) > 0) {
            const double delay = measure_of(figures, subscriber_order::delay);
            ++made.active;
            made.delayed += delay > to_seconds(subscriber_summary::long_delay) ? 1 : 0;
            made.lossy += figures.retransmitted_share > subscriber_summary::high_loss ? 1 : 0;
        }
    });
    std::set<subscriber_entry> notable;
    for (ranking& first : rankings) {
        for (const auto& [measure, entry] : first.finish()) {
            if (notable.insert(entry).second) {
                made.notable.emplace_back(entry.report(clock()), entry.list->port);
            }
        }
    }
    all.for_each(kind::node, [&](subscriber_entry entry) { made.nodes.push_back(entry.report(clock())); });
    made.unmatched = unmatched_in(made.lists, clock());
    for (const subscriber_list& list : made.lists) {
        made.overrides += list.store->overrides().size();
    }
    return made;
}

}  // namespace aceline::control
