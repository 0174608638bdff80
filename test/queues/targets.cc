#include "test/queues/targets.h"

#include <fmt/core.h>

namespace aceline::queues {
namespace {

// 1448 bytes of payload in a frame of 1514.
constexpr double payload_share = 1448.0 / 1514;

void require(bool met, const char* what, verdict& result) {
    if (!met) {
        result.misses.emplace_back(what);
    }
}

void judge_prague(const sim::outcome& found, const path& /*where*/, verdict& result) {
    const uint64_t drops = found.bottleneck("lan").drops;
    result.remark = fmt::format("{} drops", drops);
    require(result.link_use >= 0.95, "link use", result);
    require(drops == 0, "loss", result);
    require(result.mean_delay < 1ms, "mean", result);
    require(result.p99_delay < 2ms, "p99", result);
}

void judge_sce(const sim::outcome& found, const path& /*where*/, verdict& result) {
    const uint64_t marks = found.bottleneck("lan").ce_marks;
    result.remark = fmt::format("{} CE", marks);
    require(result.link_use >= 0.97, "link use", result);
    require(marks == 0, "CE", result);
    require(result.p99_delay < 5ms, "p99", result);
}

void compare_with_cubic(const sim::outcome& found, double factor, verdict& result) {
    const double ratio = found.flows.front().goodput() / found.flow("cubic").goodput();
    result.remark = fmt::format("{:.2f} of CUBIC's rate", ratio);
    require(ratio <= factor && ratio >= 1 / factor, "rates", result);
}

void judge_prague_beside_cubic(const sim::outcome& found, const path& /*where*/, verdict& result) {
    compare_with_cubic(found, 2, result);
    require(result.p99_delay < 2ms, "p99", result);
}

void judge_sce_beside_cubic(const sim::outcome& found, const path& /*where*/, verdict& result) {
    compare_with_cubic(found, 1.1, result);
}

void judge_flood(const sim::outcome& found, const path& where, verdict& result) {
    const double kept =
        found.flow("cubic").goodput() / (static_cast<double>(where.megabits) * 1e6 * payload_share / 2);
    result.remark = fmt::format("TCP keeps {:.1f}%", kept * 100);
    require(kept >= 0.9, "share", result);
}

}  // namespace

std::span<const target> all_targets() {
    static constexpr std::array targets{target{"prague-dualpi2", judge_prague},
                                        target{"prague-fq-codel", judge_prague},
                                        target{"sce-fq-codel", judge_sce},
                                        target{"prague-beside-cubic", judge_prague_beside_cubic},
                                        target{"sce-beside-cubic", judge_sce_beside_cubic},
                                        target{"flood-beside-tcp", judge_flood}};
    return targets;
}

sim::scenario scenario_named(std::string_view name) {
    return sim::load_scenario(fmt::format("{}/{}.yaml", SCENARIO_FOLDER, name));
}

verdict measure(const target& wanted, const path& where, duration warm_up, duration span) {
    sim::scenario plan = scenario_named(wanted.scenario);
    aqm::settings& egress = plan.initial.lan_egress;
    for (sim::flood& flood : plan.floods) {
        flood.rate = {flood.rate.bits_per_second / (egress.rate.bits_per_second / 1'000'000) *
                      where.megabits};
    }
    egress.rate = megabits(where.megabits);
    plan.initial.access.up.delay = plan.initial.access.down.delay = where.rtt / 2;
    plan.warm_up = warm_up;
    plan.length = warm_up + span;

    const sim::outcome found = sim::simulate(plan);
    const sim::bottleneck_outcome& port = found.bottleneck("lan");
    const aqm::delay_histogram& delay = port.classes.back().delay;
    verdict result{port.link_use, delay.mean(), delay.quantile(0.99), {}, found.problems()};
    const auto alarms = std::ranges::find(found.appliance_counters, "classic_queues", &counter_sample::name);
    require(alarms != found.appliance_counters.end() && alarms->value == 0, "false alarm", result);
    wanted.judge(found, where, result);
    return result;
}

}  // namespace aceline::queues
