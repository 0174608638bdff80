// What one worker's connections share: time, memory, counters, timers, the table and the output.
#pragma once

#include <memory_resource>

#include "base/block_pool.h"
#include "base/rate.h"
#include "base/timer_wheel.h"
#include "ecn/feedback.h"
#include "packet/pool.h"
#include "packet/release_batch.h"
#include "tcp/buffer_budget.h"
#include "tcp/coarse_time.h"
#include "tcp/counters.h"
#include "tcp/flow_table.h"
#include "tcp/open/isn_generator.h"
#include "tcp/open/time_wait.h"
#include "tcp/output.h"
#include "tcp/recovery/stall.h"
#include "tcp/segment.h"
#include "tcp/send/pacer.h"
#include "tcp/send/waiting_line.h"
#include "tcp/settings.h"

namespace aceline::tcp {

class context;
struct has_work;

// Each use of the worker's secret derives a key of its own.
enum key_purpose : uint64_t { for_table = 0x7463'7000, for_isns, for_cookies, for_ecn, for_accounts };

struct environment {
    environment(const tcp::limits& config, const secret& key, packet::pool& pool, output& sink,
                std::pmr::memory_resource& upstream);
    ~environment();

    void count(counter which, uint64_t amount = 1) { counted.add(which, amount); }
    table_entry* find(const wire::flow_key& key) const { return table.find(key, hash_of(key)); }
    waiting_line& line_for(uint16_t port);

    // Sends a segment that belongs to no connection.
    void send_stateless(packet::path route, const wire::tcp_header& header,
                        ecn::codepoint mark = ecn::codepoint::not_ect);
    // False, and counted, when limits.resets_per_second is reached.
    bool may_answer_stranger();
    // Answers with a reset, unless the segment is one or the rate limit is reached.
    void refuse(const segment& arrived, const packet::path& reply, bool rate_limited = true);

    instant now;
    coarse_time coarse_now;
    buffer_budget budget;
    tcp::limits limits;
    packet::pool& buffers;
    output& out;
    block_pool memory;
    wire::flow_hasher hash_of;
    flow_table table;
    counters<counter> counted;
    ecn::worker_state ecn;

    // Connections that wait: for the next flush, an ACK, room in a port, a send time or a deadline.
    intrusive_list<context, has_work> with_work;
    intrusive_list<stall> stalled;                     // longest first
    std::vector<std::unique_ptr<waiting_line>> lines;  // by port, so that a full one costs the others nothing
    tcp::pacer pacer;
    timer_wheel timers;

    packet::release_batch acknowledged;  // buffers to free together at the end of the poll
    time_wait_table time_waits;
    isn_generator isns;
    event_limiter answers_to_strangers;
};

}  // namespace aceline::tcp
