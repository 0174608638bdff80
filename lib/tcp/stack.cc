#include "tcp/stack.h"

#include "tcp/connection.h"
#include "tcp/recovery.h"
#include "tcp/time_wait.h"

namespace aceline::tcp {
namespace {

enum key_purpose : uint64_t { for_table = 0x7463'7000, for_origins, for_cookies, for_ecn };

// Stalled for less, a connection may only have lost a packet.
constexpr duration reclaim_after = 1s;

}  // namespace

stack::stack(const tcp::limits& config, const secret& key, packet::pool& buffers, output& out,
             std::pmr::memory_resource& memory)
    : limits_(config),
      buffers_(buffers),
      output_(out),
      memory_(memory),
      hasher_(key.derive(for_table)),
      table_(size_t{2} * config.flows + config.time_wait, memory),
      ecn_(key.derive(for_ecn)),
      pacer_(memory),
      origin_key_(key.derive(for_origins)),
      cookie_key_(key.derive(for_cookies)) {}

stack::~stack() {
    while (!time_waits_.empty()) {
        end_time_wait(time_waits_.front());
    }
}

void stack::reconfigure(const tcp::limits& config) {
    limits_ = config;
}

bool stack::deliver(table_entry& to, segment& arrived) {
    if (to.in_time_wait()) [[unlikely]] {
        return receive_in_time_wait(static_cast<time_wait_record&>(to), arrived);
    }
    count(counter::segments_received, arrived.marks.packets);
    static_cast<connection&>(to).receive(arrived);
    return true;
}

size_t stack::flush() {
    // Bounds the length of a poll when a million timers fall due together.
    constexpr size_t most_timers = 256;
    size_t worked = 0;
    for (; worked < most_timers; ++worked) {
        timer* expired = timers_.pop_expired(now_);
        if (expired == nullptr) {
            break;
        }
        auto* due = static_cast<connection*>(expired);
        prefetch_connection(due);
        due->on_timer();
    }
    if (!stalled_.empty()) {
        reclaim_buffers();
    }
    for (size_t port = 0; port < lines_.size(); ++port) {
        if (!lines_[port]->empty()) {
            wake_senders_with_room(static_cast<uint16_t>(port));
        }
    }
    while (pacer_.next_deadline() <= now_) {
        auto& sender = static_cast<connection&>(pacer_.pop());
        prefetch_connection(&sender);
        sender.schedule();
    }
    for (; !with_work_.empty(); ++worked) {
        with_work_.pop_front().do_work();
    }
    expire_time_waits();
    if (!acknowledged_.empty()) {
        acknowledged_.release();
    }
    return worked;
}

waiting_line& stack::line_for(uint16_t port) {
    while (lines_.size() <= port) {
        lines_.push_back(std::make_unique<waiting_line>(memory_));
    }
    return *lines_[port];
}

// Those that waited longest go first. Only a few are asked in one poll, in rotation.
void stack::wake_senders_with_room(uint16_t port) {
    waiting_line& line = *lines_[port];
    std::array<connection*, 32> refused;
    size_t refusals = 0;
    const bool asks_all = line.size() <= refused.size();
    for (size_t turns = std::min<size_t>(line.size(), refused.size());
         turns != 0 && !line.empty() && !output_.is_full(port); --turns) {
        // Each step reads what the one before has fetched.
        prefetch_connection(static_cast<connection*>(line.peek(6)));
        if (const auto* near = static_cast<connection*>(line.peek(3))) {
            near->unsent_.prefetch_front();
            near->prefetch_neighbours();
        }
        if (const auto* next = static_cast<connection*>(line.peek(1))) {
            next->unsent_.prefetch_payload();
        }
        auto* sender = &static_cast<connection&>(line.pop_front());
        if (output_.room_for(sender->route()) != 0) {
            sender->send_queued();
            sender->schedule();
        } else if (asks_all) {
            refused[refusals++] = sender;
        } else {
            line.push_back(*sender);
        }
    }
    while (refusals != 0) {
        line.push_front(*refused[--refusals]);
    }
}

void stack::reclaim_buffers() {
    while (short_of_buffers() && !stalled_.empty() &&
           now_ - stalled_.front().stalled_since >= reclaim_after) {
        connection& holder = stalled_.pop_front().leg;
        if (holder.buffers_accounted_ != 0) {
            count(counter::reclaimed);
            holder.reset(close_reason::out_of_memory);
        }
    }
}

instant stack::next_deadline() const {
    if (!with_work_.empty()) {
        return now_;
    }
    instant deadline = std::min(timers_.next_deadline(), pacer_.next_deadline());
    if (!time_waits_.empty()) {
        deadline = std::min(deadline,
                            now_ + time_wait_record::lifetime - coarse_now_.since(time_waits_.front().since));
    }
    if (!stalled_.empty() && short_of_buffers()) {
        deadline = std::min(deadline, stalled_.front().stalled_since + reclaim_after);
    }
    return deadline;
}

connection* stack::on_icmp(const wire::flow_key& key, seq32 seq, icmp_error what, uint32_t mtu) {
    table_entry* entry = table_.find(key, hash_of(key));
    auto* sender = entry == nullptr || entry->in_time_wait() ? nullptr : static_cast<connection*>(entry);
    if (sender == nullptr || !sender->on_icmp(seq, what, mtu)) {
        count(counter::drop_bad_icmp);
        return nullptr;
    }
    return sender;
}

// RFC 6528, with a clock of 64 ns: one of 4 microseconds falls behind any fast connection.
stack::origin stack::origin_for(const wire::flow_key& key) const {
    const uint64_t hash = origin_key_.hash(key);
    seq32 isn{static_cast<uint32_t>(hash + (now_.time_since_epoch().count() >> 6))};
    if (key == last_reused_.key) {
        // RFC 9293 section 3.6.1: beyond all that the old connection used.
        isn = later(isn, last_reused_.send_next + receive_window::max_field + 2);
    }
    return {isn, static_cast<uint32_t>(hash >> 32)};
}

bool stack::may_answer_stranger() {
    const bool admitted = answers_to_strangers_.admit(now_, limits_.resets_per_second);
    count(counter::resets_withheld, admitted ? 0 : 1);
    return admitted;
}

void stack::send_stateless(packet::path route, const wire::tcp_header& header, ecn::codepoint mark) {
    outgoing answer{.header = header, .mark = mark, .dscp = route.dscp};
    answer.header.source_port = route.key.local_port;
    answer.header.destination_port = route.key.remote_port;
    route.hash = hash_of(route.key);
    output_.send(route, answer);
}

// RFC 9293 section 3.10.7.1.
void stack::refuse(const segment& arrived, const packet::path& reply) {
    namespace flag = wire::tcp_flag;
    count(counter::drop_no_connection);
    if (arrived.header.has(flag::rst) || !may_answer_stranger()) {
        return;
    }
    count(counter::resets_sent);
    send_stateless(reply, arrived.header.has(flag::ack)
                              ? wire::tcp_header{.seq = arrived.header.ack, .flags = flag::rst}
                              : wire::tcp_header{.ack = arrived.end(), .flags = flag::rst | flag::ack});
}

void stack::append_counters(std::vector<counter_sample>& samples) const {
    counters_.append_to(samples, "tcp");
    samples.push_back({"tcp", "connections", "Connections in any state but TIME-WAIT",
                       table_.size() - time_wait_count_, true});
    samples.push_back({"tcp", "time_wait", "Connections in TIME-WAIT", time_wait_count_, true});
    samples.push_back({"tcp", "buffers_held", "Packet buffers in connections' queues", buffers_held_, true});
    samples.push_back({"tcp", "memory_bytes", "Memory of flows and their queues, without packet buffers",
                       memory_.bytes_in_use(), true});
    ecn_.append_counters(samples);
}

}  // namespace aceline::tcp
