#include <fmt/core.h>

#include <ostream>

#include "app/analyze/encapsulation.h"
#include "app/analyze/output.h"

namespace aceline::analyze {
namespace {

// The addresses come last, so that the columns line up without knowing the rows to come.
constexpr std::string_view row_format = "{:<11}  {:<8}  {:<7}  {:>9}  {:>15}  {:>21}  {:>13}  {}\n";

std::string counted(uint64_t count, std::string_view noun) {
    return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

class table_output final : public result_sink {
public:
    explicit table_output(std::ostream& out) : out_(out) {}

    void add(const connection_result& connection) override {
        if (!std::exchange(started_, true)) {
            out_ << fmt::format(row_format, "", "", "", "", "CE PACKETS", "CE BYTES", "DELAY (ms)", "")
                 << fmt::format(row_format, "VERDICT", "FEEDBACK", "SIGNAL", "PACKETS", "SEEN/REPORTED",
                                "SEEN/REPORTED", "MEAN/MAX", "DIRECTION");
        }
        const std::string client = to_string(connection.client);
        const std::string server = to_string(connection.server);
        const std::string where = describe_vantage(connection);
        add_row(connection.verdict(), connection.feedback_name(), connection.to_server,
                fmt::format("{} > {}{}{}", client, server, where.empty() ? "" : " on ", where));
        add_row("", "", connection.to_client, fmt::format("{} < {}", client, server));
        for (const finding& each : connection.findings) {
            out_ << fmt::format("  {} {} at {}: {} [{}]\n", name_of(each.severity), each.rule.name,
                                describe_frames(each.frames), each.message, each.rule.reference);
        }
        for (const std::string& limit : connection.cannot_tell) {
            out_ << "  cannot tell: " << limit << '\n';
        }
        for (const std::string& note : connection.notes) {
            out_ << "  note: " << note << '\n';
        }
    }

    void finish(const capture_summary& summary) override {
        out_ << (started_ ? "\n" : "") << describe_summary(summary) << '\n';
    }

private:
    void add_row(std::string_view verdict, std::string_view feedback, const half_result& half,
                 const std::string& direction) {
        const std::string reported_bytes = half.reports_bytes ? std::to_string(half.reported.ce_bytes) : "-";
        out_ << fmt::format(row_format, verdict, feedback, half.signal, half.packets,
                            fmt::format("{}/{}", half.seen.ce_packets, half.reported.ce_packets),
                            fmt::format("{}/{}", half.seen.ce_bytes, reported_bytes),
                            describe_delay(half.feedback_delay), direction);
    }

    std::ostream& out_;
    bool started_ = false;
};

}  // namespace

std::unique_ptr<result_sink> make_table_output(std::ostream& out) {
    return std::make_unique<table_output>(out);
}

std::string describe_vantage(const connection_result& connection) {
    const vantage& point = connection.seen_at;
    std::string text = connection.interface_name;
    std::ranges::replace_if(text, [](char letter) { return letter < ' ' || letter > '~'; }, '?');
    const auto append = [&](std::string_view what, uint32_t number) {
        text += number == 0 ? "" : fmt::format("{}{} {}", text.empty() ? "" : " ", what, number);
    };
    append("interface", text.empty() ? point.interface : 0);
    append("device", point.device_index);
    append("vlan", point.vlans[0]);
    append("vlan", point.vlans[1]);
    if (point.encapsulations != 0) {
        text += (text.empty() ? "" : " ") + encapsulation_names(point);
    }
    append("network", point.virtual_network);
    if (point.way != vantage::heading::unknown) {
        text += fmt::format("{}{}", text.empty() ? "the way " : ", ",
                            point.way == vantage::heading::in ? "in" : "out");
    }
    return text;
}

std::string describe_frames(const evidence& frames) {
    return frames.count > 1 ? fmt::format("frame {} and {} more", frames.first_frame, frames.count - 1)
                            : fmt::format("frame {}", frames.first_frame);
}

std::string describe_delay(const delay_summary& delay) {
    return delay.samples == 0
               ? "-"
               : fmt::format("{:.2f}/{:.2f}", delay.mean_seconds() * 1e3, to_seconds(delay.most) * 1e3);
}

std::string describe_summary(const capture_summary& summary) {
    const uint64_t skipped = summary.frames - summary.kinds[frame_kind::tcp];
    return fmt::format(
        "{} in {}: {}, {}{}", counted(summary.connections, "connection"), counted(summary.frames, "frame"),
        counted(summary.violations, "violation"), counted(summary.warnings, "warning"),
        skipped == 0 ? "" : fmt::format("; skipped {} without readable TCP", counted(skipped, "frame")));
}

}  // namespace aceline::analyze
