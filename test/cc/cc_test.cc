#include <gtest/gtest.h>

#include <cmath>

#include "base/random.h"
#include "cc/controller.h"

namespace aceline::cc {
namespace {

constexpr uint32_t mss = 1000;

settings using_control(std::string_view name, bool abe = false) {
    return {.congestion = algorithm::named(name).value(), .abe = abe};
}

// A sender that always fills its window, on a path with no queue.
struct sender {
    explicit sender(const settings& config, bool sce = false, uint32_t segments = 10)
        : control({config, mss, segments, sce}) {}

    // In congestion avoidance at about `segments`.
    static sender cruising(const settings& config, uint32_t segments, bool sce = false) {
        sender made(config, sce, config.congestion.name() == "cubic" ? segments * 10 / 7 : segments * 2);
        made.control.on_recovery(made.now);
        return made;
    }

    double segments() const { return static_cast<double>(control.cwnd()) / mss; }

    ack_event ack() const {
        return {.now = now,
                .rtt = rtt,
                .smoothed_rtt = rtt,
                .min_rtt = rtt,
                .delivered_bytes = mss,
                .cwnd_limited = true,
                .may_reduce = true};
    }

    bool ce() {
        ack_event marked = ack();
        marked.ce_packets = 1;
        marked.ce_bytes = mss;
        return control.on_ack(marked).answered_ce;
    }

    void sce(uint32_t count) {
        ack_event marked = ack();
        marked.delivered_bytes = marked.sce_bytes = count * mss;
        control.on_ack(marked);
    }

    void run(int rounds, double ce_share = 0) {
        for (int round = 0; round < rounds; ++round) {
            const uint32_t count = control.cwnd() / mss;
            for (uint32_t i = 0; i < count; ++i) {
                now += rtt / count;
                ack_event next = ack();
                next.round_start = i == 0;
                next.may_reduce = now >= reduced_until;
                owed_marks += ce_share;
                if (owed_marks >= 1) {
                    --owed_marks;
                    next.ce_packets = 1;
                    next.ce_bytes = mss;
                }
                if (control.on_ack(next).answered_ce) {
                    reduced_until = now + rtt;
                }
            }
        }
    }

    controller control;
    instant now{1s};
    instant reduced_until{};
    duration rtt = 100ms;
    double owed_marks = 0;
};

TEST(registry, names_and_traits) {
    EXPECT_EQ(algorithm().name(), "cubic");
    EXPECT_FALSE(algorithm::named("vegas"));
    for (const std::string_view name : algorithm::names()) {
        const algorithm found = algorithm::named(name).value();
        EXPECT_EQ(sender(using_control(name)).control.in_use().name(), name);
        EXPECT_EQ(found.traits().is_l4s, name == "prague");
        EXPECT_EQ(found.traits().wants_dctcp_echo, name == "dctcp");
    }
}

TEST(registry, senseless_profiles_are_refused) {
    EXPECT_TRUE(objection_to(using_control("prague"), true));
    EXPECT_TRUE(objection_to(using_control("dctcp", true), false));
    EXPECT_TRUE(objection_to(using_control("cubic", true), true));
    EXPECT_FALSE(objection_to(using_control("dctcp"), true));
    EXPECT_FALSE(objection_to(using_control("reno", true), false));
}

TEST(slow_start, doubles_each_round_but_only_a_window_in_use) {
    for (const std::string_view name : {"cubic", "reno", "dctcp", "prague"}) {
        sender flow(using_control(name));
        flow.run(3);
        EXPECT_EQ(flow.control.cwnd(), 80 * mss) << name;
        ack_event idle = flow.ack();
        idle.cwnd_limited = false;
        flow.control.on_ack(idle);
        EXPECT_EQ(flow.control.cwnd(), 80 * mss) << name;
    }
}

TEST(slow_start, an_unpaced_sender_adds_eight_segments_at_most) {
    controller unpaced({.config = using_control("cubic"), .mss = mss, .segments = 40, .paced = false});
    unpaced.on_ack({.delivered_bytes = 40 * mss, .cwnd_limited = true});
    EXPECT_EQ(unpaced.cwnd(), 48 * mss);
}

TEST(hystart, a_lasting_rise_slows_growth_and_then_ends_slow_start) {
    sender flow(using_control("reno"));
    flow.run(3);
    flow.rtt = 113ms;
    flow.run(1);
    const double before = flow.segments();
    flow.run(1);
    EXPECT_NEAR(flow.segments(), before * 1.25, 1);
    flow.run(3);
    EXPECT_EQ(flow.control.ssthresh(), UINT32_MAX);
    flow.run(1);
    EXPECT_NEAR(flow.control.ssthresh(), flow.control.cwnd(), 2 * mss);
}

TEST(hystart, a_small_or_passing_rise_does_not) {
    sender flow(using_control("reno"));
    for (const duration rtt : {100ms, 112ms, 130ms, 100ms}) {
        flow.rtt = rtt;
        flow.run(1);
    }
    const double before = flow.segments();
    flow.run(1);
    EXPECT_NEAR(flow.segments(), before * 2, 1);
}

TEST(reduction, each_control_keeps_its_share) {
    struct row {
        std::string_view name;
        bool abe, sce;
        double after_ce, after_loss;
    };
    for (const row& each : {row{"reno", false, false, 0.5, 0.5}, row{"reno", true, false, 0.8, 0.5},
                            row{"reno", false, true, 0.75, 0.5}, row{"cubic", false, false, 0.7, 0.7},
                            row{"cubic", true, false, 0.85, 0.7}, row{"cubic", false, true, 0.7, 0.7},
                            row{"dctcp", false, false, 0.5, 0.5}, row{"dctcp", false, true, 0.75, 0.5}}) {
        sender marked = sender::cruising(using_control(each.name, each.abe), 700, each.sce);
        sender lost = marked;
        EXPECT_TRUE(marked.ce());
        lost.control.on_recovery(lost.now);
        EXPECT_NEAR(marked.segments(), 700 * each.after_ce, 1) << each.name;
        EXPECT_NEAR(lost.segments(), 700 * each.after_loss, 1) << each.name;
    }
}

TEST(reduction, abe_does_not_apply_in_slow_start) {
    sender flow(using_control("reno", true), false, 100);
    flow.ce();
    EXPECT_EQ(flow.segments(), 50);
}

TEST(reduction, a_repeated_timeout_keeps_the_threshold) {
    sender flow(using_control("reno"), false, 100);
    flow.control.on_timeout(flow.now, false);
    flow.control.on_timeout(flow.now, true);
    EXPECT_EQ(flow.control.cwnd(), mss);
    EXPECT_EQ(flow.control.ssthresh(), 50 * mss);
}

TEST(reduction, silence_halves_the_window_down_to_the_initial_one) {
    sender flow = sender::cruising(using_control("reno"), 100);
    flow.control.on_restart(150ms, 200ms);
    EXPECT_EQ(flow.segments(), 100);
    flow.control.on_restart(450ms, 200ms);
    EXPECT_EQ(flow.segments(), 25);
    flow.control.on_restart(1h, 200ms);
    EXPECT_EQ(flow.segments(), 10);
}

TEST(reno, adds_a_segment_each_round) {
    sender flow = sender::cruising(using_control("reno"), 100);
    flow.run(20);
    EXPECT_NEAR(flow.segments(), 120, 0.5);
}

TEST(cubic, follows_the_curve_of_the_rfc) {
    sender flow = sender::cruising(using_control("cubic"), 700);
    const double k = std::cbrt(300 / 0.4);
    for (int second = 1; second <= 15; ++second) {
        flow.run(10);
        EXPECT_NEAR(flow.segments(), 1000 + 0.4 * std::pow(second - k, 3), 5) << second;
    }
}

TEST(cubic, keeps_up_with_reno_on_a_short_path) {
    sender flow = sender::cruising(using_control("cubic"), 70);
    flow.rtt = 1ms;
    flow.run(40);
    EXPECT_NEAR(flow.segments(), 70 + 40 * 3 * 0.3 / 1.7, 1);
}

TEST(cubic, idle_time_does_not_advance_the_curve) {
    sender steady = sender::cruising(using_control("cubic"), 700);
    steady.run(5);
    sender paused = steady;
    paused.now += 10s;
    paused.control.on_restart(10s, 20s);
    steady.run(5);
    paused.run(5);
    EXPECT_NEAR(paused.segments(), steady.segments(), 1);
}

TEST(sce, responses) {
    for (const auto& [name, step] : {std::pair{"reno", 0.1}, {"cubic", 0.1}, {"dctcp", 0.5}}) {
        sender flow(using_control(name), true, 100);
        flow.sce(20);
        EXPECT_NEAR(flow.segments(), 100 - 20 * step, 0.01) << name;
        flow.run(2);
        EXPECT_NEAR(flow.segments(), 102 - 20 * step, 0.1) << name << " left slow start";
    }
}

TEST(sce, softens_the_response_to_ce_for_one_round) {
    sender flow(using_control("reno"), true, 100);
    flow.sce(10);
    flow.ce();
    EXPECT_NEAR(flow.segments(), 99 * 0.875, 0.01);
}

TEST(dctcp, settles_at_two_marks_a_round) {
    sender flow = sender::cruising(using_control("dctcp"), 40);
    flow.run(600, 0.05);
    EXPECT_NEAR(flow.segments() * 0.05, 2, 0.4);
}

TEST(prague, rate_does_not_depend_on_a_short_round_trip) {
    for (const duration rtt : {5ms, 10ms, 25ms}) {
        sender flow = sender::cruising(using_control("prague"), 20);
        flow.rtt = rtt;
        flow.run(static_cast<int>(20s / rtt), 0.02);
        const double marks_in_25_ms = flow.control.pace_for({rtt}).rate / mss * 0.025 * 0.02;
        EXPECT_NEAR(marks_in_25_ms, 2.2, 0.5) << rtt.count();
    }
}

TEST(prague, searches_faster_when_marks_stop_but_not_after_a_loss) {
    sender marked(using_control("prague"), false, 200);
    sender lost = marked;
    marked.ce();
    marked.run(7);
    EXPECT_NEAR(marked.segments(), 107, 2);
    marked.run(70);
    EXPECT_GT(marked.segments(), 800);

    lost.ce();
    lost.control.on_recovery(lost.now);
    lost.run(77);
    EXPECT_NEAR(lost.segments(), 50 + 77, 3);
}

TEST(prague, does_not_search_in_a_pause_like_the_last_one_unless_that_found_room) {
    const auto growth_after_pause = [](int rounds) {
        sender flow(using_control("prague"), false, 2000);
        flow.ce();
        flow.run(rounds);
        flow.ce();
        const double before = flow.segments();
        flow.run(30);
        return flow.segments() - before;
    };
    EXPECT_NEAR(growth_after_pause(2), 7 + 23 * 2, 3);
    EXPECT_NEAR(growth_after_pause(20), 30, 2);
    EXPECT_GT(growth_after_pause(150), 100);
}

TEST(any_control, window_stays_in_range_whatever_arrives) {
    random_source random(1);
    const auto up_to = [&](uint32_t bits) {
        return static_cast<uint32_t>(random.below(1U << random.below(bits)));
    };
    for (const std::string_view name : algorithm::names()) {
        sender flow(using_control(name), name != "prague");
        for (int i = 0; i < 20'000; ++i) {
            flow.now += 1us * up_to(24);
            flow.rtt = 1ns * up_to(31);
            ack_event ack = flow.ack();
            ack.delivered_bytes = up_to(30);
            ack.ce_bytes = random.chance(0.05) ? up_to(24) : 0;
            ack.sce_bytes = random.chance(0.05) ? up_to(24) : 0;
            ack.round_start = random.chance(0.2);
            flow.control.on_ack(ack);
            if (random.chance(0.01)) {
                flow.control.on_timeout(flow.now, random.chance(0.5));
            }
            ASSERT_GE(flow.control.cwnd(), mss) << name;
            ASSERT_LE(flow.control.cwnd(), (1U << 30) + mss) << name;
        }
    }
}

}  // namespace
}  // namespace aceline::cc
