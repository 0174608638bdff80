#include "drivers/emulated/network.h"

namespace aceline::emulated {

void raw_port::deliver(packet::buffer arrived) {
    if (on_frame) {
        on_frame(frame(*arrived));
    } else {
        received.push_back(packet::flatten(*arrived));
    }
}

void ethernet_switch::forward(switch_port& from, packet::buffer arrived) {
    wire::ethernet_header header;
    if (wire::parse_ethernet(packet::first_bytes(*arrived), header) != wire::parse_status::ok) {
        return;
    }
    learnt_[header.source.octets] = &from;
    if (const auto known = learnt_.find(header.destination.octets); known != learnt_.end()) {
        if (known->second != &from) {
            known->second->emit(std::move(arrived));
        }
        return;
    }
    for (switch_port& port : ports_) {
        if (&port != &from) {
            port.emit(world_.buffers.copy_of(*arrived));
        }
    }
}

network::network(uint64_t seed, const network_options& options)
    : world_{options.start, shared_buffers(options.buffers)}, start_(options.start), random_(seed) {}

network::~network() {
    shut_down();
}

node& network::add_node(const pipeline::settings& config, node_options options) {
    const auto number = static_cast<uint8_t>(nodes_.size() + 1);
    return nodes_.emplace_back(world_, number, config, std::move(options), random_.next());
}

link& network::connect(link_end& first, link_end& second, const link_settings& forward,
                       const link_settings& backward) {
    return links_.emplace_back(world_, first, second, forward, backward, random_.next());
}

void network::after(duration delay, std::function<void()> action) {
    actions_.emplace(world_.now + delay, std::move(action));
}

void network::run_for(duration span) {
    run_until([] { return false; }, span);
}

bool network::run_until(const std::function<bool()>& done, duration limit) {
    const instant end = world_.now + limit;
    wake_nodes();
    while (!done()) {
        const instant next = next_event();
        if (next > end) {
            // Nodes learn the time, so that a caller may use their stacks at once.
            world_.now = end;
            wake_nodes();
            run_due_events();
            return done();
        }
        world_.now = std::max(world_.now, next);
        run_due_events();
    }
    return true;
}

instant network::next_event() const {
    instant next = actions_.empty() ? never : actions_.begin()->first;
    for (const link& wire : links_) {
        next = std::min({next, wire.forward.next_event(), wire.backward.next_event()});
    }
    for (const node& machine : nodes_) {
        next = std::min(next, machine.next_event());
    }
    return next;
}

void network::run_due_events() {
    const auto run_if_due = [this](auto& part) {
        if (part.next_event() <= world_.now) {
            part.run_due_events();
        }
    };
    while (!actions_.empty() && actions_.begin()->first <= world_.now) {
        actions_.extract(actions_.begin()).mapped()();
        wake_nodes();
    }
    for (link& wire : links_) {
        run_if_due(wire.forward);
        run_if_due(wire.backward);
    }
    for (node& machine : nodes_) {
        run_if_due(machine);
    }
}

void network::wake_nodes() {
    for (node& machine : nodes_) {
        machine.wake();
    }
}

uint32_t network::buffers_in_use() const {
    uint32_t total = world_.buffers.in_use();
    for (const node& machine : nodes_) {
        total += machine.own_buffers_in_use();
    }
    return total;
}

uint32_t network::shut_down() {
    actions_.clear();
    for (node& machine : nodes_) {
        machine.stop();
    }
    links_.clear();
    return buffers_in_use();
}

}  // namespace aceline::emulated
