#include "app/sim/sweep.h"

#include <algorithm>
#include <sstream>

#include "base/error.h"

namespace aceline::sim {
namespace {

config::node& step_into(config::node& parent, const std::string& step) {
    using shape = config::node::shape;
    if (parent.is == shape::list) {
        for (size_t i = 0; i < parent.children.size(); ++i) {
            const config::node* name = parent.children[i].find("name");
            if (step == std::to_string(i) || (name != nullptr && name->text == step)) {
                return parent.children[i];
            }
        }
        throw input_error(parent.key + " has no item with the number or name " + config::quoted_text(step));
    }
    if (parent.is == shape::scalar || step.empty()) {
        throw input_error(step.empty() ? "a part of the key is empty"
                                       : parent.key + " is a value, and has no keys");
    }
    parent.is = shape::map;
    const auto known = std::ranges::find(parent.children, step, &config::node::key);
    if (known != parent.children.end()) {
        return *known;
    }
    // A single block counts as a list of one.
    return step == "0" ? parent
                       : parent.children.emplace_back(config::node{.line = parent.line, .key = step});
}

double milliseconds_in(duration span) {
    return to_seconds(span) * 1e3;
}

}  // namespace

void set_key(config::node& root, std::string key, const std::string& value) {
    std::erase(key, ']');
    std::ranges::replace(key, '[', '.');
    config::node* place = &root;
    std::istringstream path(key + '.');
    for (std::string step; std::getline(path, step, '.');) {
        place = &step_into(*place, step);
    }
    *place = {config::node::shape::scalar, place->line, place->key, value};
}

std::vector<report::figure> figures_of(const outcome& found) {
    std::vector<report::figure> figures;
    for (const flow_outcome& flow : found.flows) {
        const load::results& client = flow.client;
        figures.push_back({flow.name, {"goodput_mbps", "Goodput", "Mbit/s"}, flow.goodput() / 1e6});
        if (client.exchanges > client.opened) {
            figures.push_back({flow.name,
                               {"exchange_p99_ms", "Exchange p99", "ms", true},
                               milliseconds_in(client.exchange_time.quantile(0.99))});
        } else if (client.transfers != 0) {
            figures.push_back({flow.name,
                               {"completion_ms", "Completion", "ms", true},
                               milliseconds_in(client.mean_transfer())});
        }
        if (flow.was_window_limited()) {
            figures.push_back({flow.name,
                               {"window_limited_percent", "Window-limited", "%"},
                               flow.window_limited_share * 100});
        }
    }
    for (const flood_outcome& flood : found.floods) {
        figures.push_back({flood.name, {"goodput_mbps", "Goodput", "Mbit/s"}, flood.delivered_rate / 1e6});
    }
    for (const bottleneck_outcome& queue : found.bottlenecks) {
        if (!queue.carries_data) {
            continue;
        }
        figures.push_back(
            {std::string(queue.name), {"link_use_percent", "Link use", "%"}, queue.link_use * 100});
        for (const queue_class_outcome& part : queue.classes) {
            if (const std::string name = std::string(queue.name).append(".").append(part.name);
                part.packets != 0) {
                figures.push_back(
                    {name, {"delay_ms", "Mean delay", "ms", true}, milliseconds_in(part.delay.mean())});
                figures.push_back({name,
                                   {"delay_p99_ms", "Delay p99", "ms", true},
                                   milliseconds_in(part.delay.quantile(0.99))});
            }
        }
    }
    return figures;
}

}  // namespace aceline::sim
