#pragma once

#include <functional>
#include <map>

#include "app/sim/outcome.h"
#include "aqm/report.h"

namespace aceline::sim {

// Turns the running totals of one egress stage into figures for spans of time.
class queue_meter {
public:
    queue_meter(std::string_view name, std::function<aqm::egress_report()> read) : read_(std::move(read)) {
        found_.name = name;
    }

    void begin_measuring() { at_warm_up_ = read_(); }
    void sample(duration interval);
    void end_measuring(duration span);
    const bottleneck_outcome& outcome() const { return found_; }

private:
    std::function<aqm::egress_report()> read_;
    aqm::egress_report at_warm_up_;
    aqm::egress_report at_sample_;
    std::map<std::string_view, std::vector<std::optional<delay_sample>>> class_samples_;
    bottleneck_outcome found_;
};

}  // namespace aceline::sim
