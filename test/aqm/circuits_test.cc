// How circuits and nodes share a link, on any number of workers.
#include <cmath>
#include <sstream>

#include "subscribers/store.h"
#include "test/aqm/link_rig.h"

namespace aceline::aqm::test {
namespace {

using subscribers::down;
using subscribers::kind;
using subscribers::no_parent;

bit_rate rate_in_megabits(double per_second) {
    return {static_cast<uint64_t>(per_second * 1e6)};
}

// Circuit n has the flows from 1000 n on.
class tree_rig {
public:
    uint32_t add_node(double rate, uint32_t parent = no_parent) {
        plans.nodes.push_back(
            {"node" + std::to_string(plans.nodes.size()), parent, {rate_in_megabits(rate), {}}});
        return static_cast<uint32_t>(plans.nodes.size() - 1);
    }
    uint32_t add_circuit(double plan, uint32_t parent = no_parent, double guaranteed = 0) {
        const auto number = static_cast<uint32_t>(plans.circuits.size());
        plans.circuits.push_back({.id = std::to_string(number),
                                  .guaranteed = {rate_in_megabits(guaranteed), {}},
                                  .greatest = {rate_in_megabits(plan), {}},
                                  .parent = parent});
        plans.prefixes.push_back({{address_of(number), 32}, number});
        return number;
    }
    static wire::ip_address address_of(uint32_t circuit) {
        const std::array<uint8_t, 4> bytes{198, 18, static_cast<uint8_t>(circuit >> 8),
                                           static_cast<uint8_t>(circuit)};
        return wire::ip_address::load_v4(bytes.data());
    }

    void start(size_t workers = 1, const settings& egress = shaped("fifo", {})) {
        config = egress;
        config.buffer = 60ms;  // the test's pool is small
        link.emplace(config, workers, 1, source());
    }
    void reload() {
        for (egress& worker : link->workers) {
            prepared_egress change{config, source()};
            worker.reconfigure(change, link->now);
        }
    }
    // The flows go to the workers in turn.
    void offer(uint32_t circuit, double rate, uint32_t flows = 1, frame_plan plan = {}) {
        for (uint32_t i = 0; i < flows; ++i) {
            plan.flow = 1000 * circuit + static_cast<uint32_t>(link->sources.size());
            plan.destination = address_of(circuit);
            link->sources.push_back(
                {plan, rate_in_megabits(rate / flows), link->sources.size() % link->workers.size()});
        }
    }
    void measure(duration length = 1s) {
        span = length;
        link->measure(600ms, span);
    }
    double rate_of(uint32_t circuit) const {
        double sum = 0;
        for (const auto& [flow, got] : link->flows) {
            sum += flow / 1000 == circuit ? got.megabits_in(span) : 0;
        }
        return sum;
    }
    void expect_rates(const std::vector<double>& wanted, double tolerance = 0.02) const {
        for (uint32_t i = 0; i < wanted.size(); ++i) {
            EXPECT_NEAR(rate_of(i), wanted[i], std::max(tolerance * wanted[i], 0.03))
                << "circuit " << i << " on " << link->workers.size() << " workers gets " << rate_of(i)
                << " for " << wanted[i];
        }
    }
    std::string described() const {
        std::ostringstream text;
        for (const subscribers::node& each : plans.nodes) {
            text << '\n'
                 << each.name << " of " << each.rate[down].bits_per_second << " under "
                 << static_cast<int>(each.parent);
        }
        for (uint32_t i = 0; i < plans.circuits.size(); ++i) {
            const subscribers::circuit& each = plans.circuits[i];
            text << "\ncircuit of " << each.guaranteed[down].bits_per_second << " to "
                 << each.greatest[down].bits_per_second << " under " << each.parent << " has " << rate_of(i);
        }
        return text.str();
    }
    subscribers::report report_on(kind which, uint32_t index) const {
        return circuits->report_on(*circuits->current(), which, index, link->now);
    }

    subscribers::network plans;
    std::shared_ptr<subscribers::store> circuits = std::make_shared<subscribers::store>();
    settings config;
    std::optional<link_rig> link;
    duration span{};

private:
    circuit_source source() const {
        const auto same = circuits->current();
        return {circuits, *same->network == plans
                              ? same
                              : circuits->update(std::make_shared<subscribers::network>(plans))};
    }
};

constexpr std::array<size_t, 4> worker_counts{1, 2, 3, 8};

// Each circuit gets its plan times a level that rises until a node above it is full. Guarantees rise first.
std::vector<double> fair_rates(const subscribers::network& plans, const std::vector<double>& offered) {
    constexpr int steps = 20'000;
    std::vector<double> rates(offered.size());
    std::vector<double> loads(plans.nodes.size());
    for (int step = 0; step < 2 * steps; ++step) {
        for (size_t i = 0; i < rates.size(); ++i) {
            const subscribers::circuit& each = plans.circuits[i];
            const auto megabits_of = [](bit_rate rate) {
                return static_cast<double>(rate.bits_per_second) / 1e6;
            };
            const double more = megabits_of((step < steps ? each.guaranteed : each.greatest)[down]) / steps;
            bool fits = rates[i] < std::min(offered[i], megabits_of(each.greatest[down]));
            for (uint32_t above = each.parent; above != no_parent; above = plans.nodes[above].parent) {
                fits = fits && loads[above] < megabits_of(plans.nodes[above].rate[down]);
            }
            for (uint32_t above = each.parent; fits && above != no_parent;
                 above = plans.nodes[above].parent) {
                loads[above] += more;
            }
            rates[i] += fits ? more : 0;
        }
    }
    return rates;
}

TEST(circuits, each_level_holds_its_rate) {
    for (const size_t workers : worker_counts) {
        tree_rig net;
        const uint32_t site = net.add_node(40);
        const uint32_t north = net.add_node(9, site);
        net.add_circuit(20, north);
        net.add_circuit(10, north);
        net.add_circuit(3, site);
        net.add_circuit(50, net.add_node(100, site));
        net.add_circuit(7.5);
        net.start(workers);
        for (const auto& [circuit, rate] :
             std::map<uint32_t, double>{{0, 9}, {1, 5}, {2, 5}, {3, 35}, {4, 10}}) {
            net.offer(circuit, rate, 3);
        }
        net.measure();
        net.expect_rates({6, 3, 31.0 * 3 / 53, 31.0 * 50 / 53, 7.5});
    }
}

TEST(circuits, a_hundred_flows_take_no_more_than_one) {
    for (const size_t workers : worker_counts) {
        tree_rig net;
        const uint32_t node = net.add_node(30);
        net.add_circuit(25, node);
        net.add_circuit(25, node);
        net.start(workers);
        net.offer(0, 20, 100);
        net.offer(1, 20);
        net.measure();
        net.expect_rates({15, 15});
    }
}

TEST(circuits, guarantees_come_first_and_the_rest_goes_by_plan) {
    for (const size_t workers : worker_counts) {
        tree_rig net;
        const uint32_t node = net.add_node(20);
        net.add_circuit(20, node, 12);
        net.add_circuit(40, node, 1);
        net.add_circuit(10, node);
        net.start(workers);
        for (uint32_t i = 0; i < 3; ++i) {
            net.offer(i, 17, 2);
        }
        net.measure(2s);
        net.expect_rates({14, 5, 1});
    }
}

TEST(circuits, oversold_guarantees_are_met_in_proportion) {
    for (const size_t workers : worker_counts) {
        tree_rig net;
        const uint32_t node = net.add_node(12);
        net.add_circuit(20, node, 18);
        net.add_circuit(50, node, 6);
        net.start(workers);
        net.offer(0, 12, 2);
        net.offer(1, 12, 2);
        net.measure();
        net.expect_rates({9, 3});
    }
}

TEST(circuits, sixteen_levels_deep_the_slowest_counts) {
    tree_rig net;
    uint32_t node = no_parent;
    for (uint32_t depth = 0; depth < subscribers::most_depth; ++depth) {
        node = net.add_node(depth == 0 ? 6 : 10 + depth, node);
    }
    net.add_circuit(50, node);
    net.start(2);
    net.offer(0, 8, 2);
    net.measure();
    net.expect_rates({6});
}

// A circuit whose fair rate is next to its plan or its guarantee may be a few percent off. With ACELINE_SEEDS
// set, every circuit that is more than 2% off is listed.
TEST(circuits, random_trees_get_their_fair_rates) {
    const char* wanted = std::getenv("ACELINE_SEEDS");
    for (uint64_t seed = 1; seed <= (wanted != nullptr ? std::stoull(wanted) : 10); ++seed) {
        SCOPED_TRACE("seed " + std::to_string(seed));
        random_source random(seed);
        const auto between = [&](double least, double most) {
            return least * std::pow(most / least, random.unit());
        };
        tree_rig net;
        for (uint64_t i = 1 + random.below(4); i != 0; --i) {
            const auto nodes = static_cast<uint32_t>(net.plans.nodes.size());
            net.add_node(between(8, 40), nodes == 0 ? no_parent : static_cast<uint32_t>(random.below(nodes)));
        }
        std::vector<double> offered(2 + random.below(7));
        for (double& rate : offered) {
            const double plan = between(3, 60);
            net.add_circuit(plan, static_cast<uint32_t>(random.below(net.plans.nodes.size())),
                            plan * between(0.02, 0.5));
            rate = random.chance(0.25) ? between(0.2, 2) : 100;
        }
        const std::vector<double> fair = fair_rates(net.plans, offered);
        net.start(1 + random.below(8));
        for (uint32_t i = 0; i < offered.size(); ++i) {
            net.offer(i, std::min(offered[i], 1.5 * fair[i]), 1 + static_cast<uint32_t>(random.below(4)));
        }
        net.measure(2s);
        SCOPED_TRACE(net.described());
        net.expect_rates(fair, wanted != nullptr ? 0.02 : 0.08);
    }
}

TEST(circuits, a_worker_that_polls_every_millisecond_shares_as_exactly) {
    tree_rig net;
    const uint32_t node = net.add_node(60);
    net.add_circuit(100, node);
    net.add_circuit(50, node);
    net.add_circuit(30, net.add_node(1000));
    net.start();
    net.link->poll_period = 1ms;
    net.offer(0, 50);
    net.offer(1, 30);
    net.offer(2, 35);
    net.measure(500ms);
    net.expect_rates({40, 20, 30});
}

TEST(circuits, a_node_sends_no_burst_when_all_begin_at_once) {
    tree_rig net;
    const uint32_t node = net.add_node(12);
    for (uint32_t i = 0; i < 40; ++i) {
        net.add_circuit(10, node);
    }
    net.start(4);
    for (uint32_t i = 0; i < 40; ++i) {
        net.offer(i, 1);
    }
    net.link->run(10ms);
    EXPECT_NEAR(static_cast<double>(net.link->counter("sent_packets")), 10, 1);
}

TEST(circuits, flows_share_a_circuit_wherever_they_are_steered) {
    tree_rig net;
    net.add_circuit(12);
    net.start(2, shaped("dualpi2", megabits(1000)));
    net.offer(0, 15, 5);
    net.offer(0, 6, 1, {.ecn = ecn_codepoint::ect1});
    for (source& each : net.link->sources) {
        each.worker = each.plan.ecn == ecn_codepoint::ect1 ? 1 : 0;
    }
    net.measure();
    net.expect_rates({12});
    EXPECT_NEAR(net.link->flows[5].megabits_in(1s), 2, 0.1);
}

TEST(circuits, lower_effort_yields_and_takes_what_is_left) {
    for (const double other : {12, 4}) {
        tree_rig net;
        net.add_circuit(10);
        net.start(1, shaped("fq-codel", {}));
        net.offer(0, other);
        net.offer(0, 12, 1, {.dscp = 1});
        net.measure();
        EXPECT_NEAR(net.link->flows[1].megabits_in(1s), std::max(10 - other, 10.0 / 64), 0.1);
    }
}

TEST(circuits, nqb_has_low_latency_only_while_it_behaves) {
    for (const double rate : {0.5, 6.0}) {
        tree_rig net;
        net.add_circuit(10);
        net.start();
        net.link->checks_order = false;  // a flow is reordered when it changes queues
        net.offer(0, 12);
        net.offer(0, rate, 1, {.length = 300, .dscp = 45});
        net.measure();
        const duration delay = net.link->flows[1].worst_delay;
        EXPECT_TRUE(rate < 1 ? delay < 2ms : delay > 50ms) << rate << " Mbit/s: " << delay.count();
    }
}

TEST(circuits, each_has_its_own_discipline_and_marks) {
    tree_rig net;
    net.add_circuit(5);
    net.add_circuit(5);
    net.plans.circuits[1].queue[down].aqm = static_cast<uint8_t>(1 + algorithm::named("dualpi2")->index());
    net.start();
    net.offer(0, 5.2, 1, {.ecn = ecn_codepoint::ect1});
    net.offer(1, 5.2, 1, {.ecn = ecn_codepoint::ect1});
    net.link->run(400ms);
    net.link->sources.clear();
    net.link->run(1s);
    EXPECT_EQ(net.link->flows[0].ce, 0);
    EXPECT_GT(net.link->flows[1001].ce, 100);
    EXPECT_EQ(net.report_on(kind::circuit, 1).halves[down].totals.ce_marks, net.link->flows[1001].ce);
    EXPECT_EQ(net.link->workers[0].report().queues.back().name, "l4s");
}

TEST(circuits, the_store_has_every_byte_and_drop) {
    tree_rig net;
    const uint32_t node = net.add_node(100, net.add_node(200));
    net.add_circuit(8, node);
    net.add_circuit(8, node);
    net.start(3);
    net.offer(0, 10, 3);
    net.offer(1, 2);
    net.offer(7, 3);  // no circuit
    net.link->run(3s);
    const subscribers::half_report busy = net.report_on(kind::circuit, 0).halves[down];
    EXPECT_NEAR(static_cast<double>(busy.rate.bits_per_second), 8e6, 0.1e6);
    EXPECT_GT(busy.delay_p99, 60ms);
    EXPECT_LT(net.report_on(kind::circuit, 1).halves[down].delay_p99, 1ms);

    net.link->sources.clear();
    net.link->run(10s);
    const subscribers::half_report top = net.report_on(kind::node, 0).halves[down];
    const uint64_t others = net.circuits->report_on_others(net.link->now).halves[down].totals.bytes;
    EXPECT_EQ(top.totals.bytes + others, net.link->counter("sent_bytes"));
    EXPECT_EQ(top.totals.drops, net.link->counter("drop_queue_full"));
    EXPECT_EQ(top.rate, bit_rate{});
    std::vector<subscribers::address_report> busiest;
    net.link->workers[1].append_busiest_others(busiest);
    ASSERT_EQ(busiest.size(), 1);
    EXPECT_EQ(busiest[0].address, tree_rig::address_of(7));
    EXPECT_EQ(busiest[0].bytes, others);
    EXPECT_EQ(net.link->workers[0].next_upkeep(), never) << "idle lanes are gone";
}

TEST(circuits, a_reload_leaves_other_queues_exactly_as_they_were) {
    const auto marks_of_untouched = [](bool reload) {
        tree_rig net;
        net.add_circuit(5);
        net.add_circuit(5);
        net.start(1, shaped("codel", {}));
        net.offer(0, 5.2, 1, {.ecn = ecn_codepoint::ect0});
        net.offer(1, 5.2, 1, {.ecn = ecn_codepoint::ect0});
        for (int i = 0; i < 10; ++i) {
            net.link->run(100ms);
            if (reload) {
                net.plans.circuits[1].greatest[down] = megabits(6 + i);
                net.plans.circuits[1].queue[down].aqm = static_cast<uint8_t>(1 + i % 2);
                net.add_circuit(1);
                net.reload();
            }
        }
        net.link->sources.clear();
        net.link->run(1s);
        EXPECT_EQ(net.link->counter("sent_packets"), net.link->offered);
        return net.link->flows[0].ce;
    };
    EXPECT_GT(marks_of_untouched(false), 10);
    EXPECT_EQ(marks_of_untouched(true), marks_of_untouched(false));
}

TEST(circuits, a_removed_circuit_sends_what_it_has_queued) {
    tree_rig net;
    net.add_circuit(2, net.add_node(5));
    net.start();
    net.offer(0, 3);
    net.link->run(100ms);
    net.link->sources.clear();
    net.plans = {};
    net.reload();
    net.link->run(1s);
    EXPECT_EQ(net.link->counter("sent_packets"), net.link->offered);
}

TEST(circuits, an_override_applies_at_once_and_outlasts_a_reload) {
    tree_rig net;
    net.add_circuit(4, net.add_node(20));
    net.add_circuit(4, 0);
    net.start(2);
    net.offer(0, 10, 2);
    net.offer(1, 5);
    net.link->run(100ms);
    EXPECT_FALSE(net.circuits->override_rates(kind::node, "0", {megabits(1), {}}));
    EXPECT_TRUE(net.circuits->override_rates(kind::circuit, "0", {megabits(8), {}}));
    net.link->measure(5ms, net.span = 500ms);
    net.expect_rates({8, 4});

    EXPECT_TRUE(net.circuits->override_rates(kind::node, "node0", {megabits(6), {}}));
    net.add_circuit(1);
    net.reload();
    net.measure();
    net.expect_rates({4, 2});
    EXPECT_EQ(net.report_on(kind::node, 0).halves[down].limit, megabits(6));

    net.circuits->override_rates(kind::node, "node0", {});
    net.circuits->override_rates(kind::circuit, "0", {});
    net.measure();
    net.expect_rates({4, 4});
}

}  // namespace
}  // namespace aceline::aqm::test
