#include "tcp/stack.h"

#include "tcp/connection.h"

namespace aceline::tcp {

stack::stack(const tcp::limits& config, const secret& key, packet::pool& buffers, output& out,
             std::pmr::memory_resource& memory)
    : env_(config, key, buffers, out, memory), cookies_(env_, key.derive(for_cookies)) {}

void stack::reconfigure(const tcp::limits& config) {
    env_.limits = config;
    env_.budget.set_limit(config.buffers);
}

bool stack::deliver(table_entry& to, segment& arrived) {
    if (to.in_time_wait()) [[unlikely]] {
        return env_.time_waits.receive(static_cast<time_wait_record&>(to), arrived);
    }
    env_.count(counter::segments_received, arrived.marks.packets);
    auto& leg = static_cast<connection&>(to);
    leg.or_reset([&] { leg.receive(arrived); });
    return true;
}

size_t stack::flush() {
    size_t worked = run_timers();
    if (env_.budget.take_shortage()) [[unlikely]] {
        reclaim_buffers();
    }
    for (size_t port = 0; port < env_.lines.size(); ++port) {
        if (!env_.lines[port]->empty()) {
            wake_senders_with_room(static_cast<uint16_t>(port));
        }
    }
    while (env_.pacer.next_deadline() <= env_.now) {
        auto& due = static_cast<connection&>(env_.pacer.pop());
        prefetch_connection(&due);
        due.schedule();
    }
    for (; !env_.with_work.empty(); ++worked) {
        auto& leg = static_cast<connection&>(env_.with_work.pop_front());
        leg.or_reset([&] { leg.do_work(); });
    }
    env_.time_waits.expire();
    if (!env_.acknowledged.empty()) {
        env_.acknowledged.release();
    }
    return worked;
}

size_t stack::run_timers() {
    // Bounds the length of a poll when a million timers fall due together.
    constexpr size_t most_timers = 256;
    size_t fired = 0;
    for (; fired < most_timers; ++fired) {
        timer* expired = env_.timers.pop_expired(env_.now);
        if (expired == nullptr) {
            break;
        }
        auto* due = static_cast<connection*>(expired);
        prefetch_connection(due);
        due->or_reset([&] { due->on_timer(); });
    }
    return fired;
}

// Those that waited longest go first. Only a few are asked in one poll, in rotation.
void stack::wake_senders_with_room(uint16_t port) {
    waiting_line& line = *env_.lines[port];
    std::array<connection*, 32> refused;
    size_t refusals = 0;
    const bool asks_all = line.size() <= refused.size();
    for (size_t turns = std::min<size_t>(line.size(), refused.size());
         turns != 0 && !line.empty() && !env_.out.is_full(port); --turns) {
        // A prefetch in three steps: the connection, then its queue, then the payload that the queue names.
        prefetch_connection(static_cast<connection*>(line.peek(6)));
        if (const auto* near = static_cast<connection*>(line.peek(3))) {
            near->sending().queue().prefetch_front();
            near->prefetch_neighbours();
        }
        if (const auto* next = static_cast<connection*>(line.peek(1))) {
            next->sending().queue().prefetch_payload();
        }
        auto* first = &static_cast<connection&>(line.pop_front());
        if (env_.out.room_for(first->route()) != 0) {
            first->or_reset([&] { first->send_queued(); });
            first->schedule();
        } else if (asks_all) {
            refused[refusals++] = first;
        } else {
            first->or_reset([&] { line.push_back(*first); });
        }
    }
    while (refusals != 0) {
        connection* sender = refused[--refusals];
        sender->or_reset([&] { line.push_front(*sender); });
    }
}

// Resets the largest holder among the connections that have been stalled longest. A connection that is passed
// over leaves the list, and joins it again when its timer next fires.
void stack::reclaim_buffers() {
    constexpr int most_compared = 32;
    const buffer_budget& budget = env_.budget;
    const auto holdings = [&](const connection& leg) {
        return std::pair(budget.accounts()[leg.account()].held, leg.buffers_held());
    };
    connection* largest = nullptr;
    stall* next = env_.stalled.empty() ? nullptr : &env_.stalled.front();
    for (int seen = 0;
         seen < most_compared && next != nullptr && env_.now - next->since() >= buffer_budget::reclaim_after;
         ++seen) {
        stall& stalled = *std::exchange(next, env_.stalled.after(*next));
        auto& holder = static_cast<connection&>(stalled.leg());
        if (holder.buffers_held() == 0 || !budget.holds_much(budget.accounts()[holder.account()])) {
            stalled.unlink();
        } else if (largest == nullptr || holdings(holder) > holdings(*largest)) {
            largest = &holder;
        }
    }
    if (largest != nullptr) {
        env_.count(counter::reclaimed);
        largest->reset(close_reason::out_of_memory);
    }
}

instant stack::next_deadline() const {
    if (!env_.with_work.empty()) {
        return env_.now;
    }
    return std::min(
        {env_.timers.next_deadline(), env_.pacer.next_deadline(), env_.time_waits.next_deadline()});
}

connection* stack::on_icmp(const wire::flow_key& key, seq32 seq, icmp_error what, uint32_t mtu) {
    table_entry* entry = env_.find(key);
    auto* quoted = entry == nullptr || entry->in_time_wait() ? nullptr : static_cast<connection*>(entry);
    if (quoted == nullptr || !quoted->on_icmp(seq, what, mtu)) {
        env_.count(counter::drop_bad_icmp);
        return nullptr;
    }
    return quoted;
}

bool stack::available(const wire::flow_key& key) const {
    const table_entry* entry = env_.find(key);
    return entry == nullptr || env_.time_waits.may_reuse(*entry);
}

void stack::end_time_wait(const wire::flow_key& key) {
    if (table_entry* entry = env_.find(key); entry != nullptr && entry->in_time_wait()) {
        env_.time_waits.reuse(static_cast<time_wait_record&>(*entry));
    }
}

void stack::append_counters(std::vector<counter_sample>& samples) const {
    env_.counted.append_to(samples, "tcp");
    samples.push_back({"tcp", "connections", "Connections in any state but TIME-WAIT",
                       env_.table.size() - env_.time_waits.size(), true});
    samples.push_back({"tcp", "time_wait", "Connections in TIME-WAIT", env_.time_waits.size(), true});
    samples.push_back(
        {"tcp", "buffers_held", "Packet buffers in connections' queues", env_.budget.held(), true});
    samples.push_back({"tcp", "buffers_promised", "Packet buffers that open windows are expected to fill",
                       env_.budget.promised(), true});
    samples.push_back({"tcp", "buffers_limit", "Packet buffers that connections may hold and promise",
                       env_.budget.limit(), true});
    samples.push_back({"tcp", "clients", "Subscribers and other addresses that have flows",
                       env_.budget.accounts().clients(), true});
    samples.push_back({"tcp", "memory_bytes", "Memory of flows and their queues, without packet buffers",
                       env_.memory.bytes_in_use(), true});
    env_.ecn.append_counters(samples);
}

}  // namespace aceline::tcp
