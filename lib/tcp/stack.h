// One worker's TCP: the table of connections, their timers, and answers to segments that have none.
#pragma once

#include <memory_resource>
#include <optional>

#include "base/block_pool.h"
#include "base/rate.h"
#include "base/timer_wheel.h"
#include "ecn/feedback.h"
#include "packet/pool.h"
#include "packet/release_batch.h"
#include "tcp/coarse_time.h"
#include "tcp/counters.h"
#include "tcp/flow_table.h"
#include "tcp/opening.h"
#include "tcp/output.h"
#include "tcp/pacer.h"
#include "tcp/segment.h"
#include "tcp/settings.h"
#include "tcp/waiting_line.h"

namespace aceline::tcp {

class connection;
struct recovery;
struct time_wait_record;
struct has_work;

// Every connection must be destroyed before its stack.
class stack {
public:
    stack(const tcp::limits& config, const secret& key, packet::pool& buffers, output& out,
          std::pmr::memory_resource& memory = *std::pmr::new_delete_resource());
    ~stack();
    void reconfigure(const tcp::limits& config);

    // A poll is: set_time; deliver for each segment; whatever the owners of connections do; flush.
    void set_time(instant now) {
        now_ = now;
        coarse_now_ = coarse_time::of(now);
    }
    instant now() const { return now_; }
    // Runs timers, sends what connections owe, and reports those that closed. Returns how many had work or a
    // timer.
    size_t flush();
    // flush() has nothing to do before this. Senders that wait for the output's room do not count.
    instant next_deadline() const;

    uint32_t hash_of(const wire::flow_key& key) const { return hasher_(key); }
    // Entries stay valid until the next flush(), except that deliver() may remove the one in TIME-WAIT that
    // it is given.
    const flow_table& table() const { return table_; }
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
    // Sends a reset, unless the segment is one or the rate limit is reached.
    void refuse(const segment& arrived, const packet::path& reply);
    void send_cookie(const segment& syn, const packet::path& reply, const profile& config);
    // What the cookie that this segment acknowledges remembered, if we sent one lately.
    std::optional<cookie> check_cookie(const segment& ack) const;
    // True, and counted, if it seems to acknowledge a cookie but has overtaken the client's first byte, which
    // will come again. Without timestamps, one stranger's segment in 256 seems so too.
    bool drop_if_ahead_of_cookie(const segment& ack);

    const tcp::limits& limits() const { return limits_; }
    // Connections hold most of the buffers that they may: new flows should be refused.
    bool short_of_buffers() const { return buffers_held_ >= limits_.buffers - limits_.buffers / 8; }
    packet::pool& buffers() { return buffers_; }
    // For the objects that hold connections.
    block_pool& memory() { return memory_; }
    // Groups "tcp" and "ecn".
    void append_counters(std::vector<counter_sample>& samples) const;
    uint64_t operator[](counter which) const { return counters_[which]; }

private:
    friend class connection;

    struct origin {
        seq32 isn;
        uint32_t timestamp_offset;
    };
    struct reused_key {
        wire::flow_key key;
        seq32 send_next;
    };

    void count(counter which, uint64_t amount = 1) { counters_.add(which, amount); }
    origin origin_for(const wire::flow_key& key) const;
    bool may_answer_stranger();
    void send_stateless(packet::path route, const wire::tcp_header& header,
                        ecn::codepoint mark = ecn::codepoint::not_ect);
    waiting_line& line_for(uint16_t port);
    void wake_senders_with_room(uint16_t port);
    void reclaim_buffers();
    // What windows may still promise; the last quarter is for what they have promised already.
    uint32_t spare_buffers() const {
        const uint32_t promisable = limits_.buffers - limits_.buffers / 4;
        return promisable - std::min(promisable, buffers_held_);
    }

    time_wait_record& begin_time_wait(const packet::path& route);
    void end_time_wait(time_wait_record& record);
    void reuse_time_wait(time_wait_record& record);
    void expire_time_waits();
    bool receive_in_time_wait(time_wait_record& record, const segment& arrived);

    instant now_;
    coarse_time coarse_now_;
    uint32_t buffers_held_ = 0;
    tcp::limits limits_;
    packet::pool& buffers_;
    output& output_;
    block_pool memory_;
    wire::flow_hasher hasher_;
    flow_table table_;
    counters<counter> counters_;
    ecn::worker_state ecn_;

    intrusive_list<connection, has_work> with_work_;
    intrusive_list<recovery> stalled_;             // longest first
    intrusive_list<time_wait_record> time_waits_;  // oldest first
    uint32_t time_wait_count_ = 0;
    reused_key last_reused_;
    // By port, so that a full one costs the others nothing.
    std::vector<std::unique_ptr<waiting_line>> lines_;
    pacer pacer_;
    packet::release_batch acknowledged_;
    timer_wheel timers_;

    secret origin_key_;
    secret cookie_key_;
    instant cookies_valid_until_ = instant::min();
    event_limiter answers_to_strangers_;
};

}  // namespace aceline::tcp
