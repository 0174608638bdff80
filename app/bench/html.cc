// Findings as a page of plots.
#include <cmath>

#include "app/bench/findings.h"
#include "app/report/distribution.h"

namespace aceline::bench {
namespace {

class timeline {
public:
    timeline(const findings& found, std::string title, std::string unit, bool logarithmic = false)
        : samples_(found.samples),
          plot_{.title = std::move(title),
                .unit = std::move(unit),
                .logarithmic = logarithmic,
                .x_max = to_seconds(found.settings.length)} {}

    // A series that is zero throughout is left out.
    timeline& add(std::string name, const std::function<double(const sample&)>& value_of) {
        report::series line{std::move(name), {{0, NAN}}};
        for (const sample& taken : samples_) {
            const double value = value_of(taken);
            line.points.push_back({to_seconds(taken.at), value > 0 || !plot_.logarithmic ? value : NAN});
        }
        if (std::ranges::any_of(line.points, [](const report::point& each) { return each.y > 0; })) {
            plot_.lines.push_back(std::move(line));
        }
        return *this;
    }
    void draw_on(report::page& page) const {
        if (!plot_.lines.empty()) {
            page.add(plot_);
        }
    }

private:
    const std::vector<sample>& samples_;
    report::plot plot_;
};

void plot_distribution(report::page& page, std::string title, std::vector<report::series> tails) {
    if (const report::plot drawing = report::distribution(std::move(title), std::move(tails));
        !drawing.lines.empty()) {
        page.add(drawing);
    }
}

void plot_latency(const findings& found, report::page& page) {
    timeline response(found, "Time to respond", "ms", true);
    std::vector<report::series> tails;
    if (found.flows.empty()) {
        response.add("p50", [](const sample& at) { return to_seconds(at.exchange_p50) * 1e3; })
            .add("p99", [](const sample& at) { return to_seconds(at.exchange_p99) * 1e3; });
        tails = {report::tail_of("connect", found.connect_time),
                 report::tail_of("respond", found.exchange_time)};
    }
    for (size_t i = 0; i < found.flows.size(); ++i) {
        const std::string name = found.flows[i].label();
        response.add(name, [i](const sample& at) { return to_seconds(at.flows[i].exchange_p50) * 1e3; });
        tails.push_back(report::tail_of(name, found.flows[i].exchange_time));
    }
    tails.push_back(report::tail_of("mark to report", found.feedback.report_delay));
    response.draw_on(page);
    plot_distribution(page, "Latency", tails);
}

void plot_target_queues(const findings& found, report::page& page) {
    timeline delay(found, "Mean queue delay", "ms", true);
    std::vector<report::series> tails;
    for (const auto& [name, queue] : found.queues) {
        delay.add(name,
                  [&name = name](const sample& at) { return to_seconds(at.queue_delays.at(name)) * 1e3; });
        tails.push_back(report::tail_of(name, queue.delay));
    }
    delay.draw_on(page);
    plot_distribution(page, "Queue delay", tails);
}

}  // namespace

std::string to_html(const findings& found, const report::facts& setup) {
    report::page page("aceline bench: " + title_of(found));
    page.add(setup).heading("Results").add(summary_of(found));
    for (const report::table& cells : tables_of(found)) {
        page.add(cells);
    }
    timeline payload(found, "Payload", "Mbit/s");
    if (found.flows.empty()) {
        payload.add("delivered", [](const sample& at) { return at.rates.payload_bits / 1e6; })
            .add("offered", [&](const sample&) {
                return static_cast<double>(found.settings.offered.bits_per_second) / 1e6;
            });
    }
    for (size_t i = 0; i < found.flows.size(); ++i) {
        if (found.flows[i].exchange_time.count() == 0) {
            payload.add(found.flows[i].label(),
                        [i](const sample& at) { return at.flows[i].payload_bits / 1e6; });
        }
    }
    payload.draw_on(page);
    timeline(found, "Rates", "a second", true)
        .add("packets", [](const sample& at) { return at.rates.packets; })
        .add("marks", [](const sample& at) { return at.rates.marks; })
        .add("requests", [](const sample& at) { return at.rates.exchanges; })
        .add("connections", [](const sample& at) { return at.rates.connections; })
        .draw_on(page);
    plot_latency(found, page);
    plot_target_queues(found, page);
    return page.html();
}

}  // namespace aceline::bench
