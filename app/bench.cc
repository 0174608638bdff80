#include <fmt/format.h>
#include <unistd.h>

#include <csignal>

#include "app/bench/findings.h"
#include "app/bench/series.h"
#include "app/command.h"
#include "app/output_file.h"

namespace aceline::app {
namespace {

volatile std::sig_atomic_t bench_interrupted = 0;

// On a terminal one line is kept up to date; a log gets a line a second.
class rate_line {
public:
    rate_line() = default;
    rate_line(const rate_line&) = delete;
    rate_line& operator=(const rate_line&) = delete;
    ~rate_line() { std::fputs(terminal_ ? "\r\033[K" : "", stderr); }

    void show(const bench::sample& now) {
        const std::string phase = now.at < 0s ? "starting" : fmt::format("{:6.1f} s", to_seconds(now.at));
        if (terminal_ || now.at >= next_logged_) {
            fmt::print(stderr, "{}{}  {:7.3f} Gbit/s  {:9.0f} packets/s  {:8.0f} requests/s  {} open{}",
                       terminal_ ? "\r" : "", phase, now.rates.payload_bits / 1e9, now.rates.packets,
                       now.rates.exchanges, now.open, terminal_ ? "\033[K" : "\n");
            next_logged_ += 1s;
        }
    }

private:
    bool terminal_ = isatty(STDERR_FILENO) != 0;
    duration next_logged_{};
};

class bench_command final : public command {
public:
    std::vector<option> options() override {
        bench::options& o = given_;
        return {
            {"workload",
             &o.workload,
             "What to send",
             false,
             {"bulk", "requests", "churn", "idle", "storm", "rrul"}},
            {"-n,--connections", &o.connections,
             "At once (bulk and storm 8, requests and churn 64, idle 1000000; rrul 4 each way)"},
            {"-d,--duration", &o.duration, "How long to measure"},
            {"--warm-up", &o.warm_up, "How long to run first, once all connections are open"},
            {"--timeout", &o.timeout, "How long the target may stay silent"},
            {"--direction", &o.direction, "Of bulk and storm (default: up)", false, {"up", "down", "both"}},
            {"--request", &o.request, "Bytes in a request (default: 64)"},
            {"--response", &o.response, "Bytes in a response (default: 64)"},
            {"--pause", &o.pause, "Between a response and the next request"},
            {"--segment", &o.segment, "The most payload in a segment (storm: 1)"},
            {"--open-rate", &o.open_rate, "The most connections opened in a second"},
            {"--rate", &o.rate, "Offer this much payload whatever comes back: 1Gbit, or 1000/s of requests"},
            {"--search", &o.search,
             "Find the highest rate up to --rate with no mark lost and this p99 feedback delay"},
            {"--sweep", &o.sweeps, "KEY=VALUE,...: a run for each rate, connections, segment, mark, ..."},
            {"--delay", &o.delay, "Added to the round trip"},
            {"--verify", &o.verify, "Check every byte of payload"},
            {"--mark", &o.mark, "none, all, every:N, random:P or burst:LENGTH/PERIOD (storm: random:50%)"},
            {"--mark-with", &o.mark_with, "The mark (default: ce)", false, {"ce", "ect1"}},
            {"--ack-loss", &o.ack_loss, "The share of the target's pure ACKs that is dropped, such as 10%"},
            {"--feedback", &o.feedback, "The most that is offered", false, {"accecn", "classic", "off"}},
            {"--congestion", &o.congestion, "The congestion control; for rrul, several with commas"},
            {"--client-device", &o.client.device, "The client's port: a PCI address or a vdev string"},
            {"--client-address", &o.client.addresses, "With its prefix length; each gives 64,512 ports"},
            {"--client-gateway", &o.client.gateways, "The client's router"},
            {"--target", &o.targets, "ADDRESS:PORT that the client connects to; several are taken in turn"},
            {"--server-device", &o.server.device, "The server's port"},
            {"--server-address", &o.server.addresses, "With its prefix length"},
            {"--server-gateway", &o.server.gateways, "The server's router"},
            {"--server-port", &o.server_port, "The TCP port that the server listens on"},
            {"--through",
             &o.through,
             "With no device, the target in this process (default: proxy)",
             false,
             {"proxy", "inline", "bridge", "forwarder"}},
            {"--cpu", &o.cpus, "For the generator; repeat it for several (default: the first allowed)"},
            {"--target-cpu", &o.target_cpu,
             "For a target in this process; with commas, one for each worker (default: the last allowed)"},
            {"--workers", &o.workers, "Of a target in this process, on its CPUs in turn"},
            {"--egress", &o.egress, "Of both of its ports: a YAML file, or '{rate: 50Mbit, aqm: dualpi2}'"},
            {"--lan-egress", &o.lan_egress, "The same, for its port to the client"},
            {"--wan-egress", &o.wan_egress, "The same, for its port to the server"},
            {"--clients", &o.clients, "How many addresses the client has there, from 198.18.0.2"},
            {"--mtu", &o.mtu, "Of the ports"},
            {"--software-checksums", &o.software_checksums, "Offload no checksum"},
            {"--hugepages", &o.hugepages, "As in a configuration", false, {"auto", "on", "off"}},
            {"--eal", &o.eal_arguments, "A further argument for DPDK, as in --eal=--single-file-segments"},
            {"--sleep-when-idle", &o.sleep_when_idle, "Share the CPUs; this slows the generator"},
            {"--json", &json_, "Print the results as JSON"},
            {"--samples", &samples_, "Add the samples over time to the JSON"},
            {"--report", &report_, "Also write an HTML page with plots to this file"},
        };
    }

    exit_status run() override {
        const bool several = !given_.sweeps.empty() || !given_.search.empty();
        if (samples_ && (!json_ || several)) {
            throw input_error("--samples: needs --json, and a single run");
        }
        return several ? run_series() : run_once();
    }

private:
    // The first signal ends the measurement and closes the connections; a second ends the process.
    void prepare() {
        if (!report_.empty()) {
            page_.emplace(report_);
        }
        struct sigaction action{};
        action.sa_handler = [](int) { bench_interrupted = 1; };
        action.sa_flags = static_cast<int>(SA_RESETHAND);
        sigaction(SIGINT, &action, nullptr);
        sigaction(SIGTERM, &action, nullptr);
    }

    static bench::findings measure(const bench::settings& config) {
        rate_line progress;
        return bench::run(config, [&](const bench::sample& now) {
            progress.show(now);
            return bench_interrupted == 0;
        });
    }

    exit_status run_once() {
        const bench::settings config = bench::settings_from(given_);
        prepare();
        const bench::findings found = measure(config);
        const report::facts setup = facts_of_run(bench::setup_of(config));
        std::fputs((json_ ? bench::to_json(found, setup, samples_) : bench::to_text(found)).c_str(), stdout);
        if (page_) {
            page_->write(bench::to_html(found, setup));
        }
        return found.problems.empty() ? done : failed;
    }

    exit_status run_series() {
        bench::series_of_runs runs(given_);
        prepare();
        runs.run([] { return bench_interrupted == 0; });
        const report::facts setup = facts_of_run(runs.setup());
        std::fputs((json_ ? runs.json(setup) : runs.text()).c_str(), stdout);
        if (page_) {
            page_->write(runs.html(setup));
        }
        return runs.has_problems() ? failed : done;
    }

    std::optional<output_file> page_;
    bench::options given_;
    bool json_ = false;
    bool samples_ = false;
    std::string report_;
};

const bool bench_registered =
    register_command<bench_command>("bench", "Load a device under test and measure its ECN feedback");

}  // namespace
}  // namespace aceline::app
