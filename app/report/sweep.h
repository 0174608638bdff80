// Runs over every combination of some settings, as one table and one set of plots.
#pragma once

#include <nlohmann/json_fwd.hpp>
#include <string>
#include <vector>

#include "app/report/page.h"

namespace aceline::report {

// What is measured. The views are of static text.
struct measure {
    std::string_view key;  // for JSON: "goodput_mbps"
    std::string_view title;
    std::string_view unit;
    bool logarithmic = false;
};

struct figure {
    std::string subject;  // a flow or a queue; empty: the whole run
    report::measure measure;
    double value = 0;
};

struct estimate {
    double mean = 0;
    double margin = 0;  // half the 95% confidence interval, by Student's t; zero for a single value
};
estimate estimate_from(const std::vector<double>& values);

class sweep {
public:
    // Each is "KEY=VALUE,VALUE,...". Throws input_error.
    explicit sweep(const std::vector<std::string>& axes);

    size_t size() const { return points_.size(); }
    // The keys and their values at one point. The first key changes fastest.
    facts settings_at(size_t point) const;
    std::string label_at(size_t point) const;
    // Several runs at one point are repetitions.
    void add_run(size_t point, const std::vector<figure>& figures, const std::vector<std::string>& problems);
    bool has_problems() const { return !problems().empty(); }

    std::string text() const;
    nlohmann::ordered_json json() const;
    void add_to(page& document) const;

private:
    struct sweep_axis {
        std::string key;
        std::vector<std::string> values;
    };
    struct point_results {
        size_t runs = 0;
        std::vector<std::vector<double>> values;  // by column; later columns may be missing
        std::vector<std::string> problems;

        const std::vector<double>& of(size_t column) const;
    };

    std::vector<std::string> problems() const;
    std::vector<std::vector<std::string>> rows() const;
    std::string note() const;
    plot plot_of(const measure& wanted) const;

    std::vector<sweep_axis> axes_;
    std::vector<figure> columns_;
    std::vector<point_results> points_;
};

}  // namespace aceline::report
