// The phases of a benchmark: connect, warm up, measure, close.
#include <fmt/format.h>
#include <rte_cycles.h>

#include <thread>

#include "app/bench/findings.h"
#include "app/bench/rig.h"

namespace aceline::bench {
namespace {

uint64_t progress_of(const run_totals& totals) {
    return totals.bytes_delivered() + totals.client.results.established + totals.server.results.established +
           totals.client.results.completed + totals.server.results.completed;
}

std::string why_silent(const settings& config, const run_totals& totals) {
    const load::results& client = totals.client.results;
    if (!config.has_client()) {
        return "no client connected";
    }
    if (totals.client[meter_counter::tcp_sent] == 0) {
        return "the client got nothing back, not even an answer to ARP or NDP; check the cable and the "
               "addresses";
    }
    if (client.failed() != 0) {
        return fmt::format("{}", fmt::join(client.failures(), ", "));
    }
    if (client.established == 0) {
        return config.has_server() && totals.server.results.opened == 0
                   ? "no SYN was answered, and none reached the server's port"
                   : "no SYN was answered";
    }
    return fmt::format("{} of {} connections opened, and then nothing arrived", client.established,
                       config.traffic.connections);
}

class benchmark_run {
public:
    benchmark_run(const settings& config, const std::function<bool(const sample&)>& on_sample)
        : settings_(config),
          on_sample_(on_sample),
          rig_(config),
          latest_(rig_.count()),
          progressed_(latest_.at) {}

    findings run();

private:
    bool connected() const;
    bool stalled() const { return latest_.at - progressed_ > settings_.timeout; }
    void step(duration most);
    void pass(duration span, bool measuring);
    void report(const run_totals& before, duration at, bool keep);

    const settings& settings_;
    const std::function<bool(const sample&)>& on_sample_;
    rig rig_;
    run_totals latest_;
    instant progressed_;
    bool interrupted_ = false;
    std::vector<sample> samples_;
};

bool benchmark_run::connected() const {
    const uint32_t wanted =
        settings_.traffic.arrivals == load::arrivals::at_most ? settings_.traffic.connections : 1;
    return settings_.has_client() ? latest_.client.results.established >= wanted
                                  : latest_.server.results.established != 0;
}

void benchmark_run::step(duration most) {
    std::this_thread::sleep_for(most);
    const uint64_t before = progress_of(latest_);
    latest_ = rig_.count();
    progressed_ = progress_of(latest_) != before ? latest_.at : progressed_;
}

void benchmark_run::report(const run_totals& before, duration at, bool keep) {
    sample taken = sample_between(before, latest_);
    taken.at = at;
    if (keep) {
        samples_.push_back(taken);
    }
    interrupted_ = !on_sample_(taken) || interrupted_;
}

void benchmark_run::pass(duration span, bool measuring) {
    const bool expects_traffic = settings_.has_client() && settings_.traffic.talk.linger != load::forever &&
                                 settings_.traffic.talk.pause < settings_.timeout;
    const instant end = latest_.at + span;
    const duration interval = std::clamp<duration>(span / 50, 50ms, 250ms);
    while (latest_.at < end && !interrupted_) {
        const run_totals before = latest_;
        // A sliver at the end would give a sample of noise.
        step(end - latest_.at < interval * 3 / 2 ? end - latest_.at : interval);
        report(before, measuring ? latest_.at - (end - span) : -1s, measuring);
        if (expects_traffic && stalled()) {
            throw std::runtime_error("the target fell silent: " + why_silent(settings_, latest_));
        }
    }
}

findings benchmark_run::run() {
    while (!connected() && !interrupted_) {
        const run_totals before = latest_;
        step(50ms);
        report(before, -1s, false);
        const bool all_failed = latest_.client.results.failed() != 0 && latest_.client.open == 0;
        if (!connected() && (stalled() || all_failed)) {
            throw std::runtime_error(fmt::format("the target {}: {}",
                                                 all_failed ? "took no connection" : "is silent",
                                                 why_silent(settings_, latest_)));
        }
    }
    pass(settings_.warm_up, false);
    const run_totals begin = latest_;
    pass(settings_.length, true);
    const run_totals end = latest_;

    rig_.close_connections();
    progressed_ = latest_.at;
    do {
        step(20ms);
    } while (latest_.client.open + latest_.server.open != 0 && !stalled());
    return evaluate(settings_, begin, end, rig_.count(true), std::move(samples_),
                    static_cast<double>(rte_get_tsc_hz()));
}

}  // namespace

findings run(const settings& config, const std::function<bool(const sample&)>& on_sample) {
    return benchmark_run(config, on_sample).run();
}

}  // namespace aceline::bench
