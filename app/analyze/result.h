// What the analyzer concludes about a connection and about a capture.
#pragma once

#include <algorithm>
#include <optional>
#include <utility>

#include "app/analyze/findings.h"
#include "app/analyze/segment.h"
#include "ecn/policy.h"

namespace aceline::analyze {

// From a mark passing the capture point to its report passing it.
struct delay_summary {
    uint64_t samples = 0;
    duration least{};
    duration most{};
    double total_seconds = 0;

    void add(duration sample) {
        least = samples++ == 0 ? sample : std::min(least, sample);
        most = std::max(most, sample);
        total_seconds += to_seconds(sample);
    }
    double mean_seconds() const { return total_seconds / static_cast<double>(samples); }
};

struct timeline_point {
    instant time;
    ecn::mark_counts seen;
    ecn::mark_counts reported;
};

// One direction's packets, and the feedback about them.
struct half_result {
    uint64_t packets = 0;  // as on the wire, without SYN, SYN/ACK and RST
    uint64_t bytes = 0;    // of payload, retransmissions included
    ecn::mark_counts seen;
    ecn::mark_counts reported;
    bool reports_bytes = false;  // without the AccECN option, the reported bytes are not known
    std::string_view signal;     // "none", "classic", "l4s" or "sce"
    delay_summary feedback_delay;
    std::vector<timeline_point> timeline;
};

struct connection_result {
    wire::endpoint client;
    wire::endpoint server;
    vantage seen_at;
    std::string interface_name;  // text from the file
    uint64_t first_frame = 0;
    instant start;
    instant end;
    std::optional<ecn::mode> feedback;
    bool handshake_seen = false;
    half_result to_server;
    half_result to_client;
    std::vector<finding> findings;  // in the order of their frames
    std::vector<std::string> cannot_tell;
    std::vector<std::string> notes;  // about the capture, or what is unusual but no fault
    bool confirmed = false;          // feedback was seen to reflect what was sent

    void add(const rule& broken, severity how_bad, const evidence& frames, std::string message) {
        findings.push_back({broken, how_bad, frames, std::move(message)});
    }
    uint64_t count(severity how_bad) const {
        return std::ranges::count(findings, how_bad, &finding::severity);
    }
    std::string_view feedback_name() const { return feedback ? name_of(*feedback) : "unknown"; }
    // The answer to "is ECN working?"
    std::string_view verdict() const {
        if (!findings.empty()) {
            return count(severity::violation) != 0 ? "broken" : "suspect";
        }
        if (feedback == ecn::mode::off) {
            return "off";
        }
        return confirmed ? "working" : "cannot-tell";
    }
};

struct capture_summary {
    uint64_t frames = 0;
    counters<frame_kind> kinds;
    uint64_t connections = 0;
    uint64_t violations = 0;
    uint64_t warnings = 0;
    bool cut_short = false;
};

// Takes each connection when it has ended, so that nothing need hold them all.
class result_sink {
public:
    virtual ~result_sink() = default;
    virtual void add(const connection_result& connection) = 0;
    virtual void finish(const capture_summary& summary) = 0;
};

constexpr std::string_view name_of(severity how_bad) {
    return how_bad == severity::violation ? "violation" : "warning";
}

constexpr std::string_view name_of(wire::ecn_codepoint codepoint) {
    constexpr std::array<std::string_view, 4> names{"Not-ECT", "ECT(1)", "ECT(0)", "CE"};
    return names[static_cast<size_t>(codepoint)];
}

}  // namespace aceline::analyze
