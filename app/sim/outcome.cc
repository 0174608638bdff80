#include "app/sim/outcome.h"

#include <fmt/format.h>

#include <algorithm>
#include <stdexcept>

namespace aceline::sim {
namespace {

template <class Item>
const Item& item_named(const std::vector<Item>& items, std::string_view name) {
    const auto found = std::ranges::find_if(items, [name](const Item& item) { return item.name == name; });
    if (found == items.end()) {
        throw std::out_of_range(fmt::format("the outcome has nothing named '{}'", name));
    }
    return *found;
}

}  // namespace

uint64_t flow_outcome::retransmissions() const {
    uint64_t total = 0;
    for (const leg_outcome& leg : legs) {
        total += leg.up.retransmissions + leg.down.retransmissions;
    }
    return total;
}

const flow_outcome& outcome::flow(std::string_view wanted) const {
    return item_named(flows, wanted);
}

const bottleneck_outcome& outcome::bottleneck(std::string_view wanted) const {
    return item_named(bottlenecks, wanted);
}

std::vector<std::string> outcome::problems() const {
    std::vector<std::string> found;
    const auto note = [&](uint64_t count, std::string_view what) {
        if (count != 0) {
            found.push_back(fmt::format("{}: {}", what, count));
        }
    };
    for (const flow_outcome& each : flows) {
        for (const auto& [side, results] : {std::pair{"client", &each.client}, {"server", &each.server}}) {
            for (const std::string& failure : results->failures()) {
                found.push_back(fmt::format("flow {}, {}: {}", each.name, side, failure));
            }
        }
        note(each.unfinished, fmt::format("flow {}: connections that did not finish", each.name));
    }
    note(frames_above_mtu, "frames above their port's MTU");
    note(flows_left, "flows left in the appliance");
    note(leaked_buffers, "packet buffers leaked");
    return found;
}

}  // namespace aceline::sim
