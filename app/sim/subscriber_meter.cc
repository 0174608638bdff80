#include "app/sim/subscriber_meter.h"

#include <algorithm>
#include <set>

#include "app/sim/outcome.h"

namespace aceline::sim {
namespace {

const subscriber_outcome& outcome_with(const std::vector<subscriber_outcome>& all, std::string_view id) {
    return all.at(static_cast<size_t>(std::ranges::find(all, id, &subscriber_outcome::id) - all.begin()));
}

}  // namespace

const subscriber_outcome& subscriber_outcomes::circuit(std::string_view id) const {
    return outcome_with(circuits, id);
}

const subscriber_outcome& subscriber_outcomes::node(std::string_view name) const {
    return outcome_with(nodes, name);
}

void subscriber_meter::note(subscribers::kind which, const subscribers::report& latest) {
    using subscribers::traffic_totals;
    tracked& entry = tracked_[{which, std::string(latest.id)}];
    entry.found.id = latest.id;
    entry.found.samples.resize(samples_);
    entry.found.name = latest.name;
    entry.found.parent = latest.parent;
    entry.found.rtt = latest.rtt;
    entry.found.retransmitted_share = latest.retransmitted_share;
    for (const auto way : {subscribers::down, subscribers::up}) {
        const traffic_totals& now = latest.halves[way].totals;
        traffic_totals before = std::exchange(entry.last_read[way], now);
        before = now.bytes < before.bytes || now.drops < before.drops ? traffic_totals{} : before;
        half_outcome& half = entry.found.halves[way];
        for (const auto count : {&traffic_totals::bytes, &traffic_totals::drops, &traffic_totals::ce_marks,
                                 &traffic_totals::sce_marks}) {
            half.totals.*count += now.*count - before.*count;
        }
        entry.bytes_in_sample[way] += now.bytes - before.bytes;
        half.limit = latest.halves[way].limit;
        half.delay_p99 = latest.halves[way].delay_p99;
    }
}

void subscriber_meter::update() {
    using subscribers::kind;
    for (unsigned i = 0; i < appliance_.worker_count(); ++i) {
        appliance_.worker(i).publish_usage();
    }
    const subscribers::store& plans = *pipeline::subscribers_of(appliance_.group()).front();
    const std::shared_ptr<const subscribers::directory> known = plans.current();
    const subscribers::network& all = *known->network;
    std::set<uint32_t> nodes;
    for (uint32_t i = 0; i < all.circuits.size(); ++i) {
        if (plans.was_used(*known, i)) {
            note(kind::circuit, plans.report_on(*known, kind::circuit, i, network_.now()));
            for (uint32_t at = all.circuits[i].parent; at != subscribers::no_parent;
                 at = all.nodes[at].parent) {
                nodes.insert(at);
            }
        }
    }
    for (const uint32_t node : nodes) {
        note(kind::node, plans.report_on(*known, kind::node, node, network_.now()));
    }
    note(kind::circuit, plans.report_on_others(network_.now()));
}

void subscriber_meter::begin_measuring() {
    update();
    for (auto& [key, entry] : tracked_) {
        entry.found.halves = {};
    }
}

void subscriber_meter::sample(duration interval) {
    update();
    ++samples_;
    for (auto& [key, entry] : tracked_) {
        subscriber_sample& taken =
            entry.found.samples.emplace_back(subscriber_sample{.rtt = entry.found.rtt});
        for (const auto way : {subscribers::down, subscribers::up}) {
            taken.rate[way] = bits_per_second(std::exchange(entry.bytes_in_sample[way], 0), interval);
            taken.limit[way] = entry.found.halves[way].limit;
        }
    }
}

subscriber_outcomes subscriber_meter::end_measuring(duration span) {
    update();
    subscriber_outcomes all;
    for (const auto& [key, entry] : tracked_) {
        subscriber_outcome found = entry.found;
        for (half_outcome& half : found.halves) {
            half.rate = bits_per_second(half.totals.bytes, span);
        }
        if (found.id.empty()) {
            all.others = std::move(found);
        } else {
            (key.first == subscribers::kind::node ? all.nodes : all.circuits).push_back(std::move(found));
        }
    }
    return all;
}

}  // namespace aceline::sim
