// An emulated link: two independent directions between two link ends.
#pragma once

#include <deque>
#include <functional>
#include <map>
#include <memory>

#include "aqm/report.h"
#include "base/counters.h"
#include "drivers/emulated/frame.h"
#include "drivers/emulated/link_end.h"
#include "drivers/emulated/marker.h"

namespace aceline::aqm {
class egress;
}

namespace aceline::emulated {

#define ACELINE_LINK_COUNTERS(X)                                 \
    X(frames_in, "Frames put on the link")                       \
    X(frames_out, "Frames delivered")                            \
    X(bytes_out, "Bytes of the frames delivered")                \
    X(marked, "Packets marked by the pattern, not by the queue") \
    X(marked_bytes, "Their payload")                             \
    X(mangled, "Packets that the middlebox altered")             \
    X(reordered, "Frames made late")                             \
    X(duplicated, "Frames delivered twice")                      \
    X(drop_down, "Frames sent while the link was down")          \
    X(drop_filter, "Frames that a callback dropped")             \
    X(drop_too_big, "Packets above the link's MTU")              \
    X(drop_middlebox, "Packets that the middlebox dropped")      \
    X(drop_loss, "Frames lost at random")                        \
    X(drop_policed, "Frames above the policer's rate")           \
    X(drop_thinned, "ACKs replaced by a later one")
ACELINE_DEFINE_COUNTERS(link_counter, ACELINE_LINK_COUNTERS)

enum class fate : uint8_t { pass, drop };

// One direction of a link.
class channel {
public:
    channel(world& shared, link_end& to, channel& opposite, const link_settings& config, uint64_t seed);
    ~channel();

    const link_settings& settings() const { return settings_; }
    // Frames that are queued or under way stay so.
    void reconfigure(const link_settings& config);
    // For example: change([](auto& link) { link.loss = 0.01; })
    void change(const std::function<void(link_settings&)>& edit);

    // Callbacks add up, and run in the order they were added. A filter may alter or drop a frame, and it and
    // `watch_sent` run before the link does anything; `watch_delivered` sees what the receiver gets.
    void filter(std::function<fate(frame&)> decide) { filters_.push_back(std::move(decide)); }
    void watch_sent(std::function<void(const frame&)> look);
    void watch_delivered(std::function<void(const frame&)> look) { watchers_.push_back(std::move(look)); }
    void clear_callbacks();

    // The frame arrives after the link's delay, untouched by filters, queue and impairments.
    void inject(wire::bytes whole);
    // The frame takes the link as if the sender had sent it.
    void send(wire::bytes whole) { send(world_.buffers.copy_of(whole)); }
    void send(packet::buffer whole);

    uint64_t count(link_counter id) const { return counters_[id]; }
    const counters<link_counter>& counts() const { return counters_; }
    // Empty if the link never had a rate. With a medium it also has medium_offered and medium_taken, in
    // bytes.
    aqm::egress_report queue_report() const;

    instant next_event() const { return next_event_; }
    void run_due_events();

private:
    struct held_ack {
        packet::buffer ack;
        uint32_t stands_for = 0;
        instant until;
    };

    bool survives(frame& view);
    bool passes_middlebox(frame& view);
    bool passes_syn_fault(frame& view);
    bool lost();
    bool passes_policer(uint32_t bytes);
    void thin(packet::buffer whole, frame& view);
    void enqueue(packet::buffer whole, frame& view);
    void release(held_ack& held);
    void serve_queue();
    void serve_medium();
    void propagate(packet::buffer whole);
    void deliver(packet::buffer whole);
    void find_next_event();

    world& world_;
    link_end& to_;
    channel& opposite_;
    link_settings settings_;
    random_source random_;
    counters<link_counter> counters_;
    std::deque<std::function<fate(frame&)>> filters_;
    std::deque<std::function<void(const frame&)>> watchers_;

    marker marker_;
    bool losing_ = false;
    instant bucket_full_at_{};
    std::map<std::pair<uint16_t, uint32_t>, uint8_t> flags_to_mirror_;  // by client port and ACK number
    std::map<uint32_t, held_ack> held_acks_;                            // by flow hash
    std::unique_ptr<aqm::egress> queue_;
    std::optional<medium> medium_;
    instant turn_at_ = never;  // of the medium's next transmission
    instant wire_free_{};
    std::deque<std::pair<instant, packet::buffer>> in_order_;
    std::multimap<instant, packet::buffer> out_of_order_;
    instant next_event_ = never;
};

class link {
public:
    link(world& shared, link_end& first, link_end& second, const link_settings& there,
         const link_settings& back, uint64_t seed);

    channel forward;  // from the first end to the second
    channel backward;

    void change(const std::function<void(link_settings&)>& edit) {
        forward.change(edit);
        backward.change(edit);
    }
};

}  // namespace aceline::emulated
