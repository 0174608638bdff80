// When flows must end, both ends are told: after a crash, at a shutdown, and when memory runs out.
#include "service/split_record.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

// Refuses every allocation while it is exhausted.
class scarce_heap final : public std::pmr::memory_resource {
public:
    // Also takes what the pool has in stock, so that its next allocation of any size fails.
    void exhaust(block_pool& pool) {
        exhausted_ = true;
        for (size_t size = 256 << 10; size != 0; size = size > 2048 ? size / 2 : size - 64) {
            try {
                while (true) {
                    taken_.emplace_back(pool.take(size), size);
                }
            } catch (const std::bad_alloc&) {
                continue;
            }
        }
    }
    void recover(block_pool& pool) {
        exhausted_ = false;
        for (const auto& [block, size] : std::exchange(taken_, {})) {
            pool.give_back(block, size);
        }
    }

private:
    void* do_allocate(size_t bytes, size_t alignment) override {
        return (exhausted_ ? std::pmr::null_memory_resource() : std::pmr::new_delete_resource())
            ->allocate(bytes, alignment);
    }
    void do_deallocate(void* block, size_t bytes, size_t alignment) override {
        std::pmr::new_delete_resource()->deallocate(block, bytes, alignment);
    }
    bool do_is_equal(const memory_resource& other) const noexcept override { return this == &other; }

    bool exhausted_ = false;
    std::vector<std::pair<void*, size_t>> taken_;
};

template <class Rig>
class many_flows : public Rig {
protected:
    many_flows() { this->config.limits.flows = this->config.limits.half_open = 4096; }

    void open_flows(std::string_view to, size_t count) {
        while (near_ends.size() < count) {
            near_ends.push_back(&this->client->connect(at(to)));
            if (near_ends.size() % 50 == 0) {
                this->net.run_for(10ms);
            }
        }
        ASSERT_TRUE(this->eventually([&] { return this->server->accepted.size() == count; }));
        this->net.run_for(2s);
    }
    size_t ends_reset() const {
        const auto is_reset = [](const stream& end) { return end.closed == close_reason::reset; };
        return std::ranges::count_if(near_ends, [&](const stream* end) { return is_reset(*end); }) +
               std::ranges::count_if(this->server->accepted, is_reset);
    }

    // As the runtime does it. Frames that are on the links then arrive.
    pipeline::shutdown_progress shut_down(const pipeline::shutdown_options& options = {}) {
        for (unsigned i = 0; i < this->box->worker_count(); ++i) {
            this->box->worker(i).begin_shutdown(options);
        }
        this->box->wake();
        pipeline::shutdown_progress all{.finished = true};
        for (unsigned i = 0; i < this->box->worker_count(); ++i) {
            const pipeline::worker& worker = this->box->worker(i);
            EXPECT_TRUE(this->eventually([&] { return worker.shutdown_so_far().finished; }, 70s));
            all.flows_reset += worker.shutdown_so_far().flows_reset;
            all.flows_not_reset += worker.shutdown_so_far().flows_not_reset;
        }
        this->box->stop();
        this->net.run_for(100ms);
        return all;
    }

    // The heap runs out at a different moment of each round, on lossy links. No end may be left waiting.
    void survive_exhaustion(std::string_view to) {
        for (emulated::link* link : {this->lan, this->wan}) {
            link->change([](auto& settings) { settings.loss = 0.02; });
        }
        block_pool& pool = this->box->worker().tcp().memory();
        for (duration moment = 0ms; moment < 120ms; moment += 8ms) {
            for (int i = 0; i < 3; ++i) {
                stream& near = *near_ends.emplace_back(&this->client->connect(at(to)));
                near.write(std::string(60'000, 'x'));
                near.leg.shutdown();
                this->net.run_for(moment / 3);
            }
            heap.exhaust(pool);
            this->net.run_for(30ms);
            heap.recover(pool);
        }
        for (emulated::link* link : {this->lan, this->wan}) {
            link->change([](auto& settings) { settings.loss = 0; });
        }
        for (int round = 0; round < 20; ++round) {
            this->net.run_for(10s);
            std::ranges::for_each(this->server->accepted, [](stream& far) { far.leg.shutdown(); });
        }
        EXPECT_GT(this->count("allocation_failures"), 0);
        EXPECT_GT(this->box->counter("tcp", "allocation_failures"), 0);
        EXPECT_TRUE(
            std::ranges::all_of(near_ends, [](const stream* near) { return near->closed.has_value(); }));
        for (const stream& far : this->server->accepted) {
            EXPECT_TRUE(!far.ended || far.received.size() == 60'000);
        }
        this->transfer(to);
        this->expect_all_released();
    }

    scarce_heap heap;
    std::vector<stream*> near_ends;
};

using proxy_ending = many_flows<proxy_rig>;

class inline_ending : public many_flows<inline_rig> {
protected:
    size_t flows_on_record() { return std::ranges::count_if(split_record::entries_in(record), is_in_use); }
};

TEST_F(inline_ending, after_a_crash_every_end_is_reset_whatever_the_limit_on_resets) {
    config.limits.resets_per_second = 10;
    start({.workers = 2});
    open_flows(target, 600);
    net.run_for(10s);
    box->restart();
    net.run_for(10ms);
    EXPECT_LT(count("orphans_probed"), 300) << "the probes are paced";
    net.run_for(500ms);
    EXPECT_EQ(ends_reset(), 1200);
    net.run_for(2s);
    EXPECT_EQ(flows_on_record(), 0);
}

TEST_F(proxy_ending, a_shutdown_loses_no_reset_to_a_slow_port_with_a_short_queue) {
    start({.workers = 2, .rss = emulated::steering::first_queue});
    open_flows(front, 600);
    config.ports[0].egress.rate = {200'000};
    config.ports[0].egress.limit = 64;
    box->reconfigure(config);
    lan->change([](auto& link) {
        link.rate = {220'000};
        link.queue.limit = 256;
    });
    const pipeline::shutdown_progress outcome = shut_down();
    net.run_for(1s);
    EXPECT_EQ(ends_reset(), 1200);
    EXPECT_EQ(outcome.flows_reset, 600);
}

TEST_F(proxy_ending, a_shutdown_resets_an_end_that_has_missed_data) {
    start();
    const auto [near, far] = open(front);
    lan->backward.filter([](const frame& sent) { return sent.payload().empty() ? fate::pass : fate::drop; });
    far.write("lost");
    net.run_for(50ms);
    shut_down();
    EXPECT_EQ(near.closed, close_reason::reset);
}

TEST_F(proxy_ending, a_port_that_takes_nothing_holds_up_no_other_and_is_reported) {
    start();
    open_flows(front, 200);
    box->port(0).set_transmit_ring_full(true);
    const pipeline::shutdown_progress outcome = shut_down();
    EXPECT_EQ(ends_reset(), 200);
    EXPECT_EQ(outcome.flows_reset, 0);
    EXPECT_EQ(outcome.flows_not_reset, 200);
}

TEST_F(inline_ending, a_shutdown_repeats_lost_resets_and_clears_the_record) {
    start({.workers = 2});
    open_flows(target, 200);
    lan->change([](auto& link) { link.down = true; });
    net.after(20ms, [&] { lan->change([](auto& link) { link.down = false; }); });
    shut_down();
    EXPECT_EQ(ends_reset(), 400);
    EXPECT_EQ(flows_on_record(), 0);
}

TEST_F(inline_ending, flows_that_a_shutdown_cannot_reach_stay_on_record_for_the_next_run) {
    start();
    open_flows(target, 100);
    lan->change([](auto& link) { link.down = true; });
    EXPECT_EQ(shut_down({.ports_down = 1}).flows_not_reset, 100);
    EXPECT_EQ(flows_on_record(), 100);
    lan->change([](auto& link) { link.down = false; });
    box->restart();
    net.run_for(3s);
    EXPECT_EQ(ends_reset(), 200);
    EXPECT_EQ(flows_on_record(), 0);
}

TEST_F(inline_ending, the_rules_of_earlier_reloads_are_forgotten_with_their_flows) {
    start({.workers = 2, .rss = emulated::steering::other_hash});
    server->listening = {80, 1005};
    const auto [near, far] = open(target);
    for (uint16_t port = 1000; port < 1010; ++port) {
        mode().intercept = {{.ports = {{port, port}}}};
        box->reconfigure(config);
    }
    transfer("198.18.0.9:1005");
    EXPECT_EQ(count("bridged_not_intercepted"), 0)
        << "a port that only an old rule named takes the fast path";
    finish(near, far);
    net.run_for(70s);
    transfer(target);
    EXPECT_EQ(count("bridged_not_intercepted"), 0);
    EXPECT_EQ(count("split"), 1);
}

TEST_F(inline_ending, a_worker_that_reloads_first_still_hands_over_the_flows_of_one_that_has_not) {
    start({.workers = 2, .rss = emulated::steering::first_queue});
    open_flows(target, 1);
    while (box->worker(0).flow_count() != 0) {
        near_ends.back()->leg.abort();
        net.run_for(1s);
        open_flows(target, near_ends.size() + 1);
    }
    net.run_for(70s);
    mode().intercept.clear();
    const auto wanted = std::make_shared<const pipeline::settings>(config);
    const std::array changes{box->worker(0).prepare(wanted), box->worker(1).prepare(wanted)};
    box->worker(0).apply(*changes[0], net.now());
    finish(*near_ends.back(), server->accepted.back());
}

TEST_F(proxy_ending, a_failed_allocation_ends_one_flow_and_not_the_worker) {
    start({.memory = &heap});
    survive_exhaustion(front);
}

TEST_F(inline_ending, a_failed_allocation_ends_one_flow_and_not_the_worker) {
    start({.memory = &heap});
    survive_exhaustion(target);
    EXPECT_EQ(flows_on_record(), 0);
}

}  // namespace
}  // namespace aceline::service::test
