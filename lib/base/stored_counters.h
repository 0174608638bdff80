// Running totals from before an upgrade. They are kept by name, since releases differ in their counters.
#pragma once

#include <map>

#include "base/archive.h"
#include "base/counters.h"

namespace aceline {

class stored_counters {
public:
    // Gauges are left out. A `sign` of -1 subtracts, modulo 2^64.
    void add(const std::vector<counter_sample>& samples, int sign = 1) {
        for (const counter_sample& sample : samples) {
            if (!sample.gauge && sample.value != 0) {
                totals_[name_of(sample)] += sample.value * sign;
            }
        }
    }

    void add_to(std::vector<counter_sample>& samples) const {
        for (size_t i = 0; i < samples.size() && !totals_.empty(); ++i) {
            const auto found = totals_.find(name_of(samples[i]));
            samples[i].value += found == totals_.end() || samples[i].gauge ? 0 : found->second;
        }
    }

    // What is read is added to what is here.
    void persist(archive& ar) {
        std::vector<std::pair<std::string, uint64_t>> all(totals_.begin(), totals_.end());
        ar.list(1, all, [&](auto& total) {
            ar.field(1, total.first);
            ar.field(2, total.second);
            if (ar.reading()) {
                totals_[total.first] += total.second;
            }
        });
    }

private:
    static std::string name_of(const counter_sample& sample) {
        return std::string(sample.group).append(".").append(sample.name);
    }

    std::map<std::string, uint64_t> totals_;
};

}  // namespace aceline
