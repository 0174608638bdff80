#include <fmt/compile.h>

#include <nlohmann/json.hpp>
#include <ostream>

#include "app/analyze/output.h"

namespace aceline::analyze {
namespace {

using json = nlohmann::ordered_json;

// Where connections are short, building a tree for each costs more than reading and auditing it. So the keys
// and numbers are formatted in place, and only free text goes through the library.
std::string quoted_text(const std::string& text) {
    return text.empty() ? R"("")" : json(text).dump();
}

std::string list_of(const std::vector<std::string>& texts) {
    return texts.empty() ? "[]" : json(texts).dump();
}

void append_marks(fmt::memory_buffer& line, std::string_view key, const ecn::mark_counts& marks) {
    fmt::format_to(fmt::appender(line),
                   FMT_COMPILE(R"(,"{}":{{"ce_packets":{},"ce_bytes":{},"ect0_bytes":{},"ect1_bytes":{}}})"),
                   key, marks.ce_packets, marks.ce_bytes, marks.ect0_bytes, marks.ect1_bytes);
}

void append_half(fmt::memory_buffer& line, std::string_view key, const half_result& half) {
    const fmt::appender end(line);
    fmt::format_to(end, FMT_COMPILE(R"(,"{}":{{"packets":{},"bytes":{},"signal":"{}","reports_bytes":{})"),
                   key, half.packets, half.bytes, half.signal, half.reports_bytes);
    append_marks(line, "seen", half.seen);
    append_marks(line, "reported", half.reported);
    if (const delay_summary& delay = half.feedback_delay; delay.samples != 0) {
        fmt::format_to(
            end,
            R"(,"feedback_delay":{{"samples":{},"min_seconds":{},"mean_seconds":{},"max_seconds":{}}}}})",
            delay.samples, to_seconds(delay.least), delay.mean_seconds(), to_seconds(delay.most));
    } else {
        fmt::format_to(end, R"(,"feedback_delay":null}})");
    }
}

void append_connection(fmt::memory_buffer& line, const connection_result& connection) {
    const fmt::appender end(line);
    fmt::format_to(
        end,
        FMT_COMPILE(R"({{"client":"{}","server":"{}","seen_at":{},"first_frame":{},"start_seconds":{},)"
                    R"("duration_seconds":{},"verdict":"{}","feedback":"{}","handshake_seen":{})"),
        to_string(connection.client), to_string(connection.server), quoted_text(describe_vantage(connection)),
        connection.first_frame, to_seconds(connection.start.time_since_epoch()),
        to_seconds(connection.end - connection.start), connection.verdict(), connection.feedback_name(),
        connection.handshake_seen);
    append_half(line, "to_server", connection.to_server);
    append_half(line, "to_client", connection.to_client);
    fmt::format_to(end, R"(,"findings":[)");
    for (const char* separator = ""; const finding& each : connection.findings) {
        fmt::format_to(
            end, R"({}{{"rule":"{}","severity":"{}","frame":{},"frames":{},"message":{},"reference":"{}"}})",
            std::exchange(separator, ","), each.rule.name, name_of(each.severity), each.frames.first_frame,
            each.frames.count, quoted_text(each.message), each.rule.reference);
    }
    fmt::format_to(end, R"(],"cannot_tell":{},"notes":{}}})", list_of(connection.cannot_tell),
                   list_of(connection.notes));
}

// One document, with a line for each connection.
class json_output final : public result_sink {
public:
    explicit json_output(std::ostream& out) : out_(out) {}

    void add(const connection_result& connection) override {
        line_.clear();
        fmt::format_to(fmt::appender(line_), "{}\n", std::exchange(started_, true) ? "," : opening);
        append_connection(line_, connection);
        out_.write(line_.data(), static_cast<std::streamsize>(line_.size()));
    }

    void finish(const capture_summary& summary) override {
        json frames = {{"total", summary.frames}};
        for (size_t kind = 0; kind < frame_kind_descriptions.size(); ++kind) {
            frames[std::string(frame_kind_descriptions[kind].name)] =
                summary.kinds[static_cast<frame_kind>(kind)];
        }
        const json totals = {{"connections", summary.connections},
                             {"violations", summary.violations},
                             {"warnings", summary.warnings},
                             {"frames", frames},
                             {"cut_short", summary.cut_short}};
        out_ << (started_ ? "" : opening) << "\n],\"summary\":" << totals << "}\n";
    }

private:
    static constexpr const char* opening = "{\"connections\":[";

    std::ostream& out_;
    fmt::memory_buffer line_;
    bool started_ = false;
};

}  // namespace

std::unique_ptr<result_sink> make_json_output(std::ostream& out) {
    return std::make_unique<json_output>(out);
}

}  // namespace aceline::analyze
