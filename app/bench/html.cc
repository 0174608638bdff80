// Findings as a page of plots.
#include "app/bench/findings.h"
#include "app/report/page.h"

namespace aceline::bench {
namespace {

template <class Value>
report::series over_time(const findings& found, std::string name, Value value_of) {
    report::series line{std::move(name)};
    for (const sample& taken : found.samples) {
        line.points.push_back({to_seconds(taken.at), value_of(taken)});
    }
    return line;
}

report::series distribution(std::string name, const aqm::delay_histogram& times) {
    report::series line{std::move(name)};
    for (int permille = 5; permille < 1000; permille += 5) {
        line.points.push_back({permille / 10.0, to_seconds(times.quantile(permille / 1000.0)) * 1e6});
    }
    return line;
}

}  // namespace

std::string to_html(const findings& found) {
    report::page page("aceline bench: " + title_of(found));
    report::table figures{{"Measure", "Result"}, {}};
    for (const auto& [name, value] : summary_of(found)) {
        figures.rows.push_back({name, value});
    }
    page.add(figures);
    page.add(report::plot{"Payload", "Gbit/s", {over_time(found, "payload", [](const sample& at) {
                              return at.rates.payload_bits / 1e9;
                          })}});
    page.add(report::plot{
        "Rates",
        "thousands a second",
        {over_time(found, "packets", [](const sample& at) { return at.rates.packets / 1e3; }),
         over_time(found, "marks", [](const sample& at) { return at.rates.marks / 1e3; }),
         over_time(found, "requests", [](const sample& at) { return at.rates.exchanges / 1e3; }),
         over_time(found, "connections", [](const sample& at) { return at.rates.connections / 1e3; })}});
    if (found.exchange_time.count() != 0) {
        page.add(report::plot{
            "Time to respond",
            "us",
            {over_time(found, "p50", [](const sample& at) { return to_seconds(at.exchange_p50) * 1e6; }),
             over_time(found, "p99", [](const sample& at) { return to_seconds(at.exchange_p99) * 1e6; })}});
    }
    report::plot percentiles{.title = "Latency", .unit = "us", .x_label = "Percentile", .logarithmic = true};
    for (const auto& [name, times] : {std::pair{"connect", &found.connect_time},
                                      {"respond", &found.exchange_time},
                                      {"mark to report", &found.feedback.report_delay}}) {
        if (times->count() != 0) {
            percentiles.lines.push_back(distribution(name, *times));
        }
    }
    return page.add(percentiles).html();
}

}  // namespace aceline::bench
