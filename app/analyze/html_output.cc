#include <fmt/core.h>

#include <map>
#include <ostream>

#include "app/analyze/output.h"
#include "app/report/page.h"

namespace aceline::analyze {
namespace {

constexpr size_t most_connections_on_a_page = 100;

void add_counts(report::table& counts, std::string direction, const half_result& half) {
    const auto both = [&](uint64_t ecn::mark_counts::* counter, bool known) {
        return fmt::format("{} / {}", half.seen.*counter,
                           known ? std::to_string(half.reported.*counter) : "-");
    };
    counts.rows.push_back({std::move(direction), std::string(half.signal), std::to_string(half.packets),
                           both(&ecn::mark_counts::ce_packets, true),
                           both(&ecn::mark_counts::ce_bytes, half.reports_bytes),
                           both(&ecn::mark_counts::ect0_bytes, half.reports_bytes),
                           both(&ecn::mark_counts::ect1_bytes, half.reports_bytes || half.signal == "sce"),
                           describe_delay(half.feedback_delay)});
}

void add_timeline(report::page& page, const connection_result& connection, const half_result& half,
                  std::string_view direction, std::string_view what, uint64_t ecn::mark_counts::* counter) {
    if (half.seen.*counter == 0 && half.reported.*counter == 0) {
        return;
    }
    report::series seen{"seen", {}, report::style::steps};
    report::series reported{"reported", {}, report::style::steps};
    double seconds = 0;
    for (const timeline_point& point : half.timeline) {
        seconds =
            std::max(seconds, to_seconds(point.time - connection.start));  // a capture's clock can step back
        seen.points.push_back({seconds, static_cast<double>(point.seen.*counter)});
        reported.points.push_back({seconds, static_cast<double>(point.reported.*counter)});
    }
    page.add(report::plot{.title = fmt::format("{} {}", what, direction),
                          .unit = counter == &ecn::mark_counts::ce_packets ? "packets" : "bytes",
                          .lines = {std::move(seen), std::move(reported)}});
}

void add_section(report::page& page, const connection_result& connection) {
    const std::string where = describe_vantage(connection);
    page.heading(fmt::format("{} to {}{}{}", to_string(connection.client), to_string(connection.server),
                             where.empty() ? "" : " on ", where));
    page.paragraph(
        fmt::format("Verdict: {}. Feedback: {}. From frame {}, for {:.3f} s. Counts are seen / reported.",
                    connection.verdict(), connection.feedback_name(), connection.first_frame,
                    to_seconds(connection.end - connection.start)));
    report::table counts{{"Direction", "Signal", "Packets", "CE packets", "CE bytes", "ECT(0) bytes",
                          "ECT(1) bytes", "Delay, mean/max (ms)"}};
    add_counts(counts, "to the server", connection.to_server);
    add_counts(counts, "to the client", connection.to_client);
    page.add(counts);
    if (!connection.findings.empty()) {
        report::table findings{{"Severity", "Rule", "Where", "What", "Reference"}};
        for (const finding& each : connection.findings) {
            findings.rows.push_back({std::string(name_of(each.severity)), std::string(each.rule.name),
                                     describe_frames(each.frames), each.message,
                                     std::string(each.rule.reference)});
        }
        page.add(findings);
    }
    for (const std::string& limit : connection.cannot_tell) {
        page.paragraph("Cannot tell: " + limit);
    }
    for (const std::string& note : connection.notes) {
        page.paragraph("Note: " + note);
    }
    for (const half_result* half : {&connection.to_server, &connection.to_client}) {
        const std::string_view direction = half == &connection.to_server ? "to the server" : "to the client";
        add_timeline(page, connection, *half, direction, "CE marks", &ecn::mark_counts::ce_packets);
        add_timeline(page, connection, *half, direction, "ECT(0) data", &ecn::mark_counts::ect0_bytes);
        add_timeline(page, connection, *half, direction, "ECT(1) data", &ecn::mark_counts::ect1_bytes);
    }
}

class html_output final : public result_sink {
public:
    html_output(std::ostream& out, std::string capture_name, report::facts setup)
        : out_(out), capture_name_(std::move(capture_name)), setup_(std::move(setup)) {}

    void add(const connection_result& connection) override {
        kept_.emplace(rank{connection.count(severity::violation) != 0, !connection.findings.empty(),
                           connection.to_server.bytes + connection.to_client.bytes},
                      connection);
        if (kept_.size() > most_connections_on_a_page) {
            kept_.erase(std::prev(kept_.end()));
        }
    }

    void finish(const capture_summary& summary) override {
        report::page page("ECN in " + capture_name_);
        page.add(setup_).paragraph(describe_summary(summary) +
                                   (summary.cut_short ? ". The capture is cut short." : "."));
        if (summary.connections > kept_.size()) {
            page.paragraph(fmt::format(
                "Shown are {} connections: first those with findings, then the largest.", kept_.size()));
        }
        for (const auto& [ignored, connection] : kept_) {
            add_section(page, connection);
        }
        out_ << page.html();
    }

private:
    using rank = std::tuple<bool, bool, uint64_t>;

    std::ostream& out_;
    std::string capture_name_;
    report::facts setup_;
    std::multimap<rank, connection_result, std::greater<>> kept_;
};

}  // namespace

std::unique_ptr<result_sink> make_html_output(std::ostream& out, std::string capture_name,
                                              report::facts setup) {
    return std::make_unique<html_output>(out, std::move(capture_name), std::move(setup));
}

}  // namespace aceline::analyze
