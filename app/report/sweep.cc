#include "app/report/sweep.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <nlohmann/json.hpp>
#include <numeric>
#include <sstream>

#include "base/columns.h"
#include "base/error.h"

namespace aceline::report {
namespace {

constexpr size_t most_points = 10'000;

// The 97.5% quantile of Student's t. Beyond the table, the first terms of its Cornish-Fisher expansion.
double student_t(size_t freedom) {
    constexpr std::array table{12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228};
    const auto n = static_cast<double>(freedom);
    return freedom <= table.size() ? table[freedom - 1] : 1.96 + 2.372 / n + 2.823 / (n * n);
}

std::string cell_of(const std::vector<double>& values) {
    if (values.empty()) {
        return "-";
    }
    const estimate found = estimate_from(values);
    const double size = std::abs(found.mean);
    const int decimals = size >= 1000 || (size == std::floor(size) && found.margin == 0) ? 0
                         : size >= 100                                                   ? 1
                         : size >= 1                                                     ? 2
                         : size >= 0.1                                                   ? 3
                                                                                         : 4;
    return fmt::format("{:.{}f}", found.mean, decimals) +
           (values.size() > 1 ? fmt::format(" +-{:.{}f}", found.margin, decimals) : "");
}

std::string heading_of(const measure& what) {
    return what.unit.empty() ? std::string(what.title) : fmt::format("{} {}", what.title, what.unit);
}

}  // namespace

estimate estimate_from(const std::vector<double>& values) {
    const auto count = static_cast<double>(values.size());
    const double mean = std::accumulate(values.begin(), values.end(), 0.0) / count;
    if (values.size() < 2) {
        return {mean};
    }
    double squares = 0;
    for (const double value : values) {
        squares += (value - mean) * (value - mean);
    }
    return {mean, student_t(values.size() - 1) * std::sqrt(squares / (count - 1) / count)};
}

const std::vector<double>& sweep::point_results::of(size_t column) const {
    static const std::vector<double> none;
    return column < values.size() ? values[column] : none;
}

sweep::sweep(const std::vector<std::string>& axes) {
    size_t count = 1;
    for (const std::string& text : axes) {
        const size_t equals = text.find('=');
        sweep_axis added{text.substr(0, equals)};
        std::istringstream list(equals == std::string::npos ? "" : text.substr(equals + 1) + ',');
        for (std::string value; std::getline(list, value, ',');) {
            added.values.push_back(value);
        }
        if (added.key.empty() || added.values.empty() || std::ranges::count(added.values, "") != 0) {
            throw input_error(fmt::format("--sweep {}: expected KEY=VALUE,VALUE,...", text));
        }
        if (std::ranges::count(axes_, added.key, &sweep_axis::key) != 0) {
            throw input_error(fmt::format("--sweep names {} twice", added.key));
        }
        count *= added.values.size();
        if (count > most_points) {
            throw input_error(fmt::format("--sweep: more than {} combinations", most_points));
        }
        axes_.push_back(added);
    }
    points_.resize(count);
}

facts sweep::settings_at(size_t point) const {
    facts chosen;
    for (const sweep_axis& each : axes_) {
        chosen.emplace_back(each.key, each.values[point % each.values.size()]);
        point /= each.values.size();
    }
    return chosen;
}

std::string sweep::label_at(size_t point) const {
    std::string label;
    for (const auto& [key, value] : settings_at(point)) {
        label += fmt::format("{}{}={}", label.empty() ? "" : " ", key, value);
    }
    return label;
}

void sweep::add_run(size_t point, const std::vector<figure>& figures,
                    const std::vector<std::string>& problems) {
    point_results& into = points_.at(point);
    ++into.runs;
    into.problems.insert(into.problems.end(), problems.begin(), problems.end());
    for (const figure& each : figures) {
        const auto known = std::ranges::find_if(columns_, [&](const figure& column) {
            return column.subject == each.subject && column.measure.key == each.measure.key;
        });
        const auto column = static_cast<size_t>(known - columns_.begin());
        if (column == columns_.size()) {
            columns_.push_back(each);
        }
        into.values.resize(columns_.size());
        into.values[column].push_back(each.value);
    }
}

std::vector<std::string> sweep::problems() const {
    std::vector<std::string> all;
    for (size_t point = 0; point < size(); ++point) {
        for (const std::string& problem : points_[point].problems) {
            all.push_back(fmt::format("FAILED: {}{}{}", label_at(point), axes_.empty() ? "" : ": ", problem));
        }
    }
    return all;
}

// The first two are headings: the subjects, and the measures.
std::vector<table_row> sweep::rows() const {
    std::vector<table_row> made(2);
    for (const sweep_axis& each : axes_) {
        made[0].emplace_back();
        made[1].push_back(each.key);
    }
    for (const figure& column : columns_) {
        made[0].push_back(column.subject);
        made[1].push_back(heading_of(column.measure));
    }
    for (size_t point = 0; point < size() && points_[point].runs != 0; ++point) {
        table_row& row = made.emplace_back();
        for (const auto& [key, value] : settings_at(point)) {
            row.push_back(value);
        }
        for (size_t column = 0; column < columns_.size(); ++column) {
            row.push_back(cell_of(points_[point].of(column)));
        }
    }
    return made;
}

std::string sweep::note() const {
    const size_t runs = points_.front().runs;
    return runs > 1 ? fmt::format("Means of {} runs, with their 95% confidence intervals.", runs) : "";
}

std::string sweep::text() const {
    std::vector<std::string> lines =
        lay_out(std::string(axes_.size(), '<').append(columns_.size(), '>'), rows());
    std::erase(lines, "");
    std::vector<std::string> below = problems();
    below.insert(below.begin(), note());
    std::erase(below, "");
    return fmt::format("{}\n", fmt::join(lines, "\n")) +
           (below.empty() ? "" : fmt::format("\n{}\n", fmt::join(below, "\n")));
}

nlohmann::ordered_json sweep::json() const {
    using tree = nlohmann::ordered_json;
    tree list = tree::array();
    for (size_t point = 0; point < size() && points_[point].runs != 0; ++point) {
        tree made{{"settings", tree::object()},
                  {"runs", points_[point].runs},
                  {"problems", points_[point].problems},
                  {"figures", tree::object()}};
        for (const auto& [key, value] : settings_at(point)) {
            made["settings"][key] = value;
        }
        for (size_t column = 0; column < columns_.size(); ++column) {
            if (const std::vector<double>& values = points_[point].of(column); !values.empty()) {
                const figure& what = columns_[column];
                const estimate found = estimate_from(values);
                made["figures"][fmt::format("{}{}{}", what.subject, what.subject.empty() ? "" : ".",
                                            what.measure.key)] = {
                    {"mean", found.mean},
                    {"ci95", values.size() > 1 ? tree(found.margin) : tree()},
                    {"values", values}};
            }
        }
        list.push_back(made);
    }
    return {{"points", list}};
}

// Over the first key, with a line for each subject and each combination of the other keys.
plot sweep::plot_of(const measure& wanted) const {
    const sweep_axis& across = axes_.front();
    plot made{.title = std::string(wanted.title),
              .unit = std::string(wanted.unit),
              .x_label = across.key,
              .logarithmic = wanted.logarithmic,
              .x_names = across.values};
    for (size_t first = 0; first < size(); first += across.values.size()) {
        const std::string others =
            label_at(first).substr(across.key.size() + 1 + across.values.front().size());
        for (size_t column = 0; column < columns_.size(); ++column) {
            if (columns_[column].measure.key != wanted.key) {
                continue;
            }
            series& line = made.lines.emplace_back(series{columns_[column].subject + others});
            for (size_t place = 0; place < across.values.size(); ++place) {
                const std::vector<double>& values = points_[first + place].of(column);
                const estimate found = values.empty() ? estimate{NAN} : estimate_from(values);
                line.points.push_back({static_cast<double>(place), found.mean, found.margin});
            }
        }
    }
    return made;
}

void sweep::add_to(page& document) const {
    const std::vector<table_row> all = rows();
    table cells{all[1], {all.begin() + 2, all.end()}};
    for (size_t i = 0; i < cells.columns.size(); ++i) {
        cells.columns[i].insert(0, all[0][i].empty() ? "" : all[0][i] + ": ");
    }
    document.add(cells).paragraph(note());
    for (const std::string& problem : problems()) {
        document.paragraph(problem);
    }
    std::vector<std::string_view> drawn;
    for (const figure& column : columns_) {
        if (!axes_.empty() && std::ranges::count(drawn, column.measure.key) == 0) {
            drawn.push_back(column.measure.key);
            document.add(plot_of(column.measure));
        }
    }
}

}  // namespace aceline::report
