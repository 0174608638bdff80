// What a simulation found. Rates and queue figures leave out the warm-up; marks and counters do not.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "app/load/results.h"
#include "app/report/page.h"
#include "app/sim/subscriber_outcome.h"
#include "aqm/delay_histogram.h"
#include "base/counters.h"

namespace aceline::sim {

// Zero for an empty span.
constexpr double bits_per_second(uint64_t bytes, duration span) {
    return span > 0s ? static_cast<double>(bytes) * 8 / to_seconds(span) : 0;
}

// One direction of one leg, over all of a flow's connections.
struct direction_outcome {
    ecn::mark_counts made;      // counted on the wire, as it reached the receiver
    ecn::mark_counts accepted;  // by the receiver's TCP, which leaves out segments that it discards
    ecn::mark_counts learnt;    // by the sender, from feedback
    uint64_t retransmissions = 0;
    std::string_view congestion;
};

struct leg_outcome {
    std::string_view name;                // "access" and "core", or "direct" if the flow is not split
    ecn::mode feedback = ecn::mode::off;  // of its first connection
    std::vector<std::string_view> fallbacks;
    direction_outcome up;
    direction_outcome down;
};

// The window and the round trip are those of the first connection's sender, on the leg at the clients.
struct flow_sample {
    double goodput = 0;  // bits a second
    uint32_t congestion_window = 0;
    duration rtt{};
};

struct flow_outcome {
    std::string name;
    double goodput_up = 0;  // bits a second, while the flow ran
    double goodput_down = 0;
    // The mean time from when a byte is first sent until the application at the far end has it.
    duration age_up{};
    duration age_down{};
    load::results client;
    load::results server;
    uint64_t unfinished = 0;  // connections that were still open long after the end
    // Of the samples in which its first connection was open: those in which a receive window held it back.
    double window_limited_share = 0;
    std::vector<leg_outcome> legs;
    std::vector<flow_sample> samples;

    double goodput() const { return goodput_up + goodput_down; }
    bool was_window_limited() const { return window_limited_share >= 0.1; }
    uint64_t retransmissions() const;
    // Every connection closed cleanly, with every byte right.
    bool succeeded() const { return client.failed() + server.failed() + unfinished == 0; }
};

struct flood_outcome {
    std::string name;
    uint64_t sent_packets = 0;
    uint64_t delivered_packets = 0;
    double delivered_rate = 0;    // bits a second, of whole frames
    std::vector<double> samples;  // the same
};

struct queue_figures {
    uint64_t packets = 0;
    uint64_t ce_marks = 0;
    uint64_t sce_marks = 0;
    uint64_t drops = 0;
    aqm::delay_histogram delay;
};

struct delay_sample {
    duration mean{};
    duration p99{};
};

struct queue_class_outcome : queue_figures {
    std::string_view name;                             // "classic", "l4s" or "sce"
    std::vector<std::optional<delay_sample>> samples;  // none where no packet left
};

struct bottleneck_sample {
    double link_use = 0;
    duration mean_delay{};
    duration p99_delay{};
    uint64_t ce_marks = 0;
    uint64_t sce_marks = 0;
    uint64_t drops = 0;
};

// A direction of a link, or a port of the appliance, that has a rate.
struct bottleneck_outcome : queue_figures {
    std::string name;           // "access.down", "core.up", "node.NAME.down" and the like, "lan" or "wan"
    double link_use = 0;        // from 0 to 1
    bool carries_data = false;  // and not just ACKs and requests
    std::vector<queue_class_outcome> classes;
    std::vector<bottleneck_sample> samples;
};

struct link_outcome {
    std::string name;
    std::vector<counter_sample> counters;
};

struct outcome {
    std::string name;
    std::string description;
    uint64_t seed = 0;
    duration length{};  // until the flows were told to stop, or had all ended
    duration warm_up{};
    duration sample_interval{};  // sample i covers the interval that ends at (i + 1) times this
    report::facts setup;         // the links, the appliance and the marking, in words
    std::vector<flow_outcome> flows;
    std::vector<flood_outcome> floods;
    std::vector<bottleneck_outcome> bottlenecks;
    std::vector<link_outcome> links;
    std::optional<subscriber_outcomes> subscribers;
    std::vector<counter_sample> appliance_counters;  // summed over its workers
    uint64_t frames_above_mtu = 0;
    uint64_t flows_left = 0;  // in the appliance, after all had closed
    uint32_t leaked_buffers = 0;

    // Both throw if there is none of that name.
    const flow_outcome& flow(std::string_view wanted) const;
    const bottleneck_outcome& bottleneck(std::string_view wanted) const;
    // What went wrong, in words. Empty after a good run.
    std::vector<std::string> problems() const;
};

std::string to_text(const outcome& found);
std::string to_json(const outcome& found, bool with_samples = false);
// One self-contained page of plots.
std::string to_html(const outcome& found, const report::facts& setup = {});

}  // namespace aceline::sim
