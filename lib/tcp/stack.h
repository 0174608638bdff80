// One worker's TCP: the table of connections, their timers, and answers to segments that have none.
#pragma once

#include <memory_resource>
#include <optional>

#include "tcp/environment.h"
#include "tcp/open/cookies.h"
#include "tcp/opening.h"

namespace aceline::tcp {

class connection;

// Every connection must be destroyed before its stack.
class stack {
public:
    stack(const tcp::limits& config, const secret& key, packet::pool& buffers, output& out,
          std::pmr::memory_resource& memory = *std::pmr::new_delete_resource());
    void reconfigure(const tcp::limits& config);

    // A poll is: set_time; deliver for each segment; whatever the owners of connections do; flush.
    void set_time(instant now) {
        env_.now = now;
        env_.coarse_now = coarse_time::of(now);
    }
    instant now() const { return env_.now; }
    // Runs timers, sends what connections owe, and reports those that closed. Returns how many had work or a
    // timer.
    size_t flush();
    // flush() has nothing to do before this. Senders that wait for the output's room do not count.
    instant next_deadline() const;

    uint32_t hash_of(const wire::flow_key& key) const { return env_.hash_of(key); }
    // Entries stay valid until the next flush(), except that deliver() may remove the one in TIME-WAIT that
    // it is given.
    const flow_table& table() const { return env_.table; }
    // The segment's payload may be moved from. False if a SYN has ended a TIME-WAIT, and so is of no
    // connection.
    bool deliver(table_entry& to, segment& arrived);
    // The connection that sent `seq` if the error is believable, else null. An error that ends its attempt
    // to connect closes it in the next flush().
    connection* on_icmp(const wire::flow_key& key, seq32 seq, icmp_error what, uint32_t mtu);
    // Whether connect() would succeed with this key: it is unused, or in a TIME-WAIT that is safe to end.
    bool available(const wire::flow_key& key) const;
    // Does nothing unless this key is in TIME-WAIT.
    void end_time_wait(const wire::flow_key& key);

    // For segments of no connection. `reply` leads back to the sender.
    void refuse(const segment& arrived, const packet::path& reply) { env_.refuse(arrived, reply); }
    // The same without the rate limit, for a sender whose flow is known to have been ours.
    void reset_sender(const segment& arrived, const packet::path& reply) {
        env_.refuse(arrived, reply, false);
    }
    void send_cookie(const segment& syn, const packet::path& reply, const profile& config) {
        cookies_.send(syn, reply, config);
    }
    std::optional<cookie> check_cookie(const segment& ack) const { return cookies_.check(ack); }
    bool is_ahead_of_cookie(const segment& ack) const { return cookies_.is_ahead(ack); }
    bool drop_if_ahead_of_cookie(const segment& ack) { return cookies_.drop_if_ahead(ack); }

    const tcp::limits& limits() const { return env_.limits; }
    buffer_budget& budget() { return env_.budget; }
    // The client at the far end of this route, if it is a subscriber.
    std::optional<client_key> subscriber_at(const packet::path& route) {
        const uint32_t number = env_.out.subscriber_of(route);
        return number != 0 ? std::optional(client_key::of_subscriber(route.port(), number)) : std::nullopt;
    }
    packet::pool& buffers() { return env_.buffers; }
    // For the objects that hold connections.
    block_pool& memory() { return env_.memory; }
    environment& env() { return env_; }
    syn_cookies& cookies() { return cookies_; }
    // Groups "tcp" and "ecn".
    void append_counters(std::vector<counter_sample>& samples) const;
    uint64_t operator[](counter which) const { return env_.counted[which]; }

private:
    size_t run_timers();
    void wake_senders_with_room(uint16_t port);
    void reclaim_buffers();

    environment env_;
    syn_cookies cookies_;
};

}  // namespace aceline::tcp
