// Several runs of the benchmark: sweeps, and the search for the highest rate.
#pragma once

#include <functional>
#include <nlohmann/json.hpp>

#include "app/bench/options.h"
#include "app/report/sweep.h"

namespace aceline::bench {

class series_of_runs {
public:
    // Throws input_error if any combination is wrong.
    explicit series_of_runs(options given);

    // Each run is a process of its own, since DPDK starts only once. It ends early when `go_on` is false.
    void run(const std::function<bool()>& go_on);
    bool has_problems() const { return table_.has_problems(); }

    // What all of the runs have in common.
    report::facts setup() const;
    std::string text() const;
    std::string json(const report::facts& setup) const;
    std::string html(const report::facts& setup) const;

private:
    using tree = nlohmann::ordered_json;

    options options_at(size_t point) const;
    void search_at(size_t point, const std::function<bool()>& go_on);
    report::table trials_table() const;

    options given_;
    report::sweep table_;
    duration most_delay_{};
    std::vector<tree> details_;  // for each point
};

}  // namespace aceline::bench
