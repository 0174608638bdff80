#include <gtest/gtest.h>

#include <deque>

#include "base/random.h"
#include "base/rate.h"
#include "base/ring_queue.h"
#include "base/seq32.h"
#include "base/timer_wheel.h"

namespace aceline {
namespace {

TEST(seq32, orders_across_the_wrap) {
    const seq32 high{0xfffffff0};
    EXPECT_TRUE(high.before(high + 32));
    EXPECT_EQ((high + 32).since(high), 32U);
    EXPECT_TRUE((high + 31).within(high, 32));
    EXPECT_FALSE((high + 32).within(high, 32));
}

TEST(timer_wheel, fires_each_timer_once_and_at_most_a_tick_late) {
    random_source random(1);
    timer_wheel wheel;
    std::vector<timer> timers(2000);
    std::vector<instant> deadlines;
    for (timer& each : timers) {
        deadlines.push_back(instant{1h} + duration{random.below(uint64_t{1} << (10 + random.below(38)))});
        wheel.arm(each, deadlines.back());
    }
    timers[7].cancel();
    size_t fired = 0;
    while (wheel.next_deadline() != never) {
        const instant now = wheel.next_deadline();
        while (timer* due = wheel.pop_expired(now)) {
            EXPECT_GE(now, deadlines[due - timers.data()]);
            EXPECT_LT(now, deadlines[due - timers.data()] + timer_wheel::tick);
            ++fired;
        }
    }
    EXPECT_EQ(fired, timers.size() - 1);
}

TEST(ring_queue, behaves_like_a_deque_and_holds_no_memory_when_empty) {
    random_source random(2);
    block_pool memory;
    ring_queue<uint64_t> queue(memory);
    std::deque<uint64_t> model;
    for (uint64_t step = 0; step < 20000; ++step) {
        if (model.empty() || random.chance(step < 10000 ? 0.6 : 0.2)) {
            queue.emplace_back(step);
            model.push_back(step);
        } else if (random.chance(0.1)) {
            queue.push_front(step);
            model.push_front(step);
        } else {
            ASSERT_EQ(queue.front(), model.front());
            queue.pop_front();
            model.pop_front();
        }
        ASSERT_EQ(queue.size(), model.size());
        ASSERT_EQ(memory.bytes_in_use() == 0, model.empty());
    }
}

TEST(event_limiter, admits_a_burst_and_then_the_rate) {
    event_limiter limiter;
    int admitted = 0;
    for (instant now{}; now < instant{1s}; now += 100us) {
        admitted += limiter.admit(now, 100) ? 1 : 0;
    }
    EXPECT_EQ(admitted, 110);
}

}  // namespace
}  // namespace aceline
