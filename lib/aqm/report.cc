#include "aqm/report.h"

#include <stdexcept>
#include <string>

#include "base/counter_sums.h"

namespace aceline::aqm {
namespace {

uint64_t value_in(const std::vector<counter_sample>& samples, std::string_view name) {
    const auto found = std::ranges::find(samples, name, &counter_sample::name);
    if (found == samples.end()) {
        throw std::out_of_range("no queue counter is named " + std::string(name));
    }
    return found->value;
}

}  // namespace

uint64_t queue_report::value(std::string_view counter) const {
    return value_in(counters, counter);
}

uint64_t egress_report::value(std::string_view counter) const {
    return value_in(counters, counter);
}

delay_histogram egress_report::delay() const {
    delay_histogram all;
    for (const queue_report& queue : queues) {
        all += queue.delay;
    }
    return all;
}

egress_report& egress_report::operator+=(const egress_report& more) {
    add_samples(counters, more.counters);
    for (const queue_report& queue : more.queues) {
        const auto same = std::ranges::find(queues, queue.name, &queue_report::name);
        if (same == queues.end()) {
            queues.push_back(queue);
        } else {
            add_samples(same->counters, queue.counters);
            same->delay += queue.delay;
        }
    }
    return *this;
}

}  // namespace aceline::aqm
