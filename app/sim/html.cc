// An outcome as a page of plots.
#include <cmath>

#include "app/report/distribution.h"
#include "app/sim/outcome.h"

namespace aceline::sim {
namespace {

class plotter {
public:
    plotter(const outcome& found, std::string title, std::string unit)
        : interval_(to_seconds(found.sample_interval)),
          plot_{.title = std::move(title), .unit = std::move(unit), .x_max = to_seconds(found.length)} {}

    // A series that is zero throughout is left out.
    template <class Samples, class Value>
    void add(std::string name, const Samples& samples, Value value_of) {
        report::series line{std::move(name)};
        bool has_values = false;
        for (const auto& sample : samples) {
            const double value = value_of(sample);
            has_values = has_values || value > 0;
            line.points.push_back({static_cast<double>(line.points.size() + 1) * interval_, value});
        }
        if (has_values) {
            plot_.lines.push_back(std::move(line));
        }
    }
    double each_second(uint64_t count) const { return static_cast<double>(count) / interval_; }
    void use_log_scale() { plot_.logarithmic = true; }
    void draw_on(report::page& page) const {
        if (!plot_.lines.empty()) {
            page.add(plot_);
        }
    }

private:
    double interval_;
    report::plot plot_;
};

double gap_if_zero(double value) {
    return value > 0 ? value : NAN;
}

// In milliseconds.
double on_log_scale(duration delay) {
    return std::max(to_seconds(delay) * 1e3, 0.01);
}

void plot_flows(const outcome& found, report::page& page) {
    plotter throughput(found, "Throughput", "Mbit/s");
    plotter window(found, "Congestion window", "kB");
    plotter round_trip(found, "Smoothed round-trip time", "ms");
    for (const flow_outcome& flow : found.flows) {
        throughput.add(flow.name, flow.samples, [](const flow_sample& at) { return at.goodput / 1e6; });
        window.add(flow.name, flow.samples,
                   [](const flow_sample& at) { return gap_if_zero(at.congestion_window / 1e3); });
        round_trip.add(flow.name, flow.samples,
                       [](const flow_sample& at) { return gap_if_zero(to_seconds(at.rtt) * 1e3); });
    }
    for (const flood_outcome& flood : found.floods) {
        throughput.add(flood.name, flood.samples, [](double bits) { return bits / 1e6; });
    }
    for (const plotter* each : {&throughput, &window, &round_trip}) {
        each->draw_on(page);
    }
}

void plot_queues(const outcome& found, report::page& page) {
    using sample = bottleneck_sample;
    plotter delay(found, "Queue delay", "ms");
    delay.use_log_scale();  // or the peak of slow start would flatten all that follows
    plotter signals(found, "Marks and drops", "a second");
    plotter use(found, "Link use", "%");
    std::vector<report::series> tails;
    for (const bottleneck_outcome& queue : found.bottlenecks) {
        const std::string name(queue.name);
        // The others would crowd the plots with flat lines.
        if (!queue.carries_data) {
            continue;
        }
        for (const queue_class_outcome& part : queue.classes) {
            const std::string label = name + ' ' + std::string(part.name);
            for (const auto& [what, figure] :
                 {std::pair{" mean", &delay_sample::mean}, {" p99", &delay_sample::p99}}) {
                delay.add(label + what, part.samples,
                          [figure = figure](const std::optional<delay_sample>& at) {
                              return at ? on_log_scale(*at.*figure) : NAN;
                          });
            }
            tails.push_back(report::tail_of(label, part.delay));
        }
        signals.add(name + " CE", queue.samples,
                    [&](const sample& at) { return signals.each_second(at.ce_marks); });
        signals.add(name + " SCE", queue.samples,
                    [&](const sample& at) { return signals.each_second(at.sce_marks); });
        signals.add(name + " drops", queue.samples,
                    [&](const sample& at) { return signals.each_second(at.drops); });
        use.add(name, queue.samples, [](const sample& at) { return at.link_use * 100; });
    }
    delay.draw_on(page);
    if (const report::plot drawing = report::distribution("Queue delay, after the warm-up", tails);
        !drawing.lines.empty()) {
        page.add(drawing);
    }
    signals.draw_on(page);
    use.draw_on(page);
}

void plot_completion(const outcome& found, report::page& page) {
    std::vector<report::series> tails;
    for (const flow_outcome& flow : found.flows) {
        const load::results& client = flow.client;
        const aqm::delay_histogram& times =
            client.exchanges > client.opened ? client.exchange_time : client.transfer_time;
        if (times.count() > 1) {
            tails.push_back(report::tail_of(flow.name, times));
        }
    }
    if (!tails.empty()) {
        page.add(report::distribution("Time of an exchange or a transfer", tails));
    }
}

}  // namespace

std::string to_html(const outcome& found, const report::facts& setup) {
    report::page page("aceline sim: " + found.name);
    page.add(setup).preformatted(to_text(found));
    plot_flows(found, page);
    plot_queues(found, page);
    plot_completion(found, page);
    return page.html();
}

}  // namespace aceline::sim
