#include "app/sim/queue_meter.h"

#include <algorithm>

namespace aceline::sim {
namespace {

using samples = std::vector<counter_sample>;

uint64_t growth_of(std::string_view prefix, const samples& now, const samples& before) {
    const auto sum = [prefix](const samples& all) {
        uint64_t total = 0;
        for (const counter_sample& counter : all) {
            total += counter.name.starts_with(prefix) ? counter.value : 0;
        }
        return total;
    };
    return sum(now) - sum(before);
}

queue_figures figures_between(const samples& now, const samples& before, aqm::delay_histogram delay,
                              const aqm::delay_histogram& delay_before) {
    delay -= delay_before;
    return {growth_of("sent_packets", now, before), growth_of("ce_marks", now, before),
            growth_of("sce_marks", now, before), growth_of("drop_", now, before), delay};
}

queue_figures figures_between(const aqm::egress_report& now, const aqm::egress_report& before) {
    return figures_between(now.counters, before.counters, now.delay(), before.delay());
}

// A frame counts whole when it starts to leave, so a short span can seem more than full.
double link_use_between(const aqm::egress_report& now, const aqm::egress_report& before, duration span) {
    if (const uint64_t offered = growth_of("medium_offered", now.counters, before.counters); offered != 0) {
        const uint64_t taken = growth_of("medium_taken", now.counters, before.counters);
        return std::min(static_cast<double>(taken) / static_cast<double>(offered), 1.0);
    }
    const duration busy(growth_of("link_busy_ns", now.counters, before.counters));
    return span > 0s ? std::min(to_seconds(busy) / to_seconds(span), 1.0) : 0;
}

queue_figures class_between(const aqm::queue_report& now, const aqm::egress_report& earlier) {
    const auto before = std::ranges::find(earlier.queues, now.name, &aqm::queue_report::name);
    return before != earlier.queues.end()
               ? figures_between(now.counters, before->counters, now.delay, before->delay)
               : figures_between(now.counters, {}, now.delay, {});
}

}  // namespace

void queue_meter::sample(duration interval) {
    aqm::egress_report now = read_();
    const queue_figures figures = figures_between(now, at_sample_);
    found_.samples.push_back({link_use_between(now, at_sample_, interval), figures.delay.mean(),
                              figures.delay.quantile(0.99), figures.ce_marks, figures.sce_marks,
                              figures.drops});
    for (const aqm::queue_report& queue : now.queues) {
        const aqm::delay_histogram delay = class_between(queue, at_sample_).delay;
        std::vector<std::optional<delay_sample>>& series = class_samples_[queue.name];
        series.resize(found_.samples.size());
        if (delay.count() != 0) {
            series.back() = {delay.mean(), delay.quantile(0.99)};
        }
    }
    at_sample_ = std::move(now);
}

void queue_meter::end_measuring(duration span) {
    const aqm::egress_report now = read_();
    static_cast<queue_figures&>(found_) = figures_between(now, at_warm_up_);
    found_.link_use = link_use_between(now, at_warm_up_, span);
    constexpr uint64_t longest_ack = 130;
    found_.carries_data =
        growth_of("sent_bytes", now.counters, at_warm_up_.counters) > found_.packets * longest_ack ||
        found_.link_use >= 0.5 || found_.ce_marks + found_.sce_marks + found_.drops != 0;
    for (const aqm::queue_report& queue : now.queues) {
        found_.classes.push_back({class_between(queue, at_warm_up_), queue.name, class_samples_[queue.name]});
    }
}

}  // namespace aceline::sim
