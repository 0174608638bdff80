#include "app/remote.h"
#include "app/report/reply.h"
#include "base/columns.h"

namespace aceline::app {
namespace {

class counter_table {
public:
    explicit counter_table(bool with_zeros) : with_zeros_(with_zeros) {}

    void add(const std::string& prefix, const report::reply& counters) {
        for (const auto& [name, value] : counters.items()) {
            if (value.is_object()) {
                add(prefix + name + '.', value);
            } else if (with_zeros_ || value != 0) {
                rows_.push_back({fmt::format("  {}{}", prefix, name), value.dump()});
            }
        }
    }

    report::lines under(const std::string& heading) const {
        report::lines section = lay_out("<>", rows_);
        section.insert(section.begin(), heading);
        return section;
    }

private:
    bool with_zeros_;
    std::vector<table_row> rows_;
};

report::lines port_section(const report::reply& port, bool with_zeros) {
    const report::reply& egress = port.at("egress");
    counter_table counters(with_zeros);
    counters.add("", port.at("counters"));
    counters.add("aqm.", egress.at("counters"));
    report::lines section = counters.under(fmt::format(
        "port {}: link {}, {}, {}; {} marking {}, rate limit {}", report::text_at(port, "name"),
        port.at("link_up") ? "up" : "down", report::text_at(port, "driver"), report::text_at(port, "mac"),
        report::text_at(egress, "aqm"), report::text_at(egress, "signal"), report::rate_limit(egress)));
    for (const report::reply& queue : egress.at("queues")) {
        section.push_back(fmt::format("  {} queue: delay mean {}, 99th percentile {}",
                                      report::text_at(queue, "name"),
                                      report::short_time(report::number_at(queue, "/delay/mean_seconds")),
                                      report::short_time(report::number_at(queue, "/delay/p99_seconds"))));
    }
    return section;
}

report::lines show_stats(const std::string& stats, bool with_zeros) {
    const report::reply state = report::reply::parse(stats);
    report::lines view{report::headline(state)};
    counter_table counters(with_zeros);
    counters.add("", state.at("counters"));
    report::add_section(view, counters.under("counters"));
    for (const report::reply& port : state.at("ports")) {
        report::add_section(view, port_section(port, with_zeros));
    }
    std::vector<table_row> workers{{"WORKER", "FLOWS", "BUSY SINCE START", "LONGEST CONTROL JOB"}};
    for (const auto& [index, worker] : state.at("workers").items()) {
        const double load = report::number_at(worker, "/busy_seconds") /
                            std::max(report::number_at(worker, "/total_seconds"), 1e-9);
        workers.push_back({index, report::text_at(worker, "flows"), fmt::format("{:.1f}%", 100 * load),
                           report::short_time(report::number_at(worker, "/longest_control_seconds"))});
    }
    report::add_section(view, lay_out("<>>>", workers));
    std::vector<table_row> servers{
        {"SERVICE", "SERVER", "STATE", "FLOWS", "CONNECTIONS", "FAILURES", "WEIGHT", "ROLE"}};
    for (const report::reply& server : state.at("servers")) {
        servers.push_back({report::text_at(server, "service"), report::text_at(server, "server"),
                           server.at("up") ? "up" : "DOWN", report::text_at(server, "active"),
                           report::text_at(server, "connections"), report::text_at(server, "failures"),
                           fmt::format("{}", server.value("weight", 1)),
                           server.value("backup", false) ? "backup" : "primary"});
    }
    if (servers.size() > 1) {
        report::add_section(view, lay_out("<<<>>>><", servers));
    }
    return view;
}

class stats_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"-a,--all", &all_, "Also show counters that are zero"}};
    }

    exit_status run() override {
        const std::string stats = ask("stats").result();
        report::print_lines(wants_json() ? std::vector{stats} : show_stats(stats, all_));
        return done;
    }

    bool all_ = false;
};

const bool stats_registered =
    register_command<stats_command>("stats", "Show the counters of a running appliance");

}  // namespace
}  // namespace aceline::app
