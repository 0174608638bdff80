// A connection's congestion control: a copyable value (undo restores a copy) of at most 112 bytes.
#pragma once

#include "cc/event.h"
#include "cc/hystart.h"
#include "cc/registry.h"
#include "cc/settings.h"

namespace aceline::cc {

class controller {
public:
    controller() = default;
    // `sce`: the leg gets SCE feedback. Without pacing, one ACK adds at most 8 segments in slow start.
    controller(const settings& config, bool sce, uint32_t mss, uint32_t initial_segments, bool paced = true);

    algorithm in_use() const { return algorithm_; }
    uint32_t window() const { return bytes_; }
    uint32_t slow_start_threshold() const;
    // Bytes a second. `smoothed_rtt` is not zero.
    double pacing_rate(duration smoothed_rtt, uint32_t in_flight) const;

    // True if the window was reduced in answer to CE.
    bool on_ack(const ack_event& ack);
    // Fast recovery begins: the window becomes what PRR is to reach.
    void on_loss(instant now);
    // `repeated`: the same data timed out before, so the threshold stays (RFC 5681 section 3.1).
    void on_timeout(instant now, bool repeated);
    // Sending resumes after `idle` with nothing in flight.
    void on_restart(duration idle, duration rto);
    // The window keeps its number of segments.
    void set_mss(uint32_t mss);

private:
    template <class Control>
    bool respond(Control& control, const ack_event& ack);
    double slow_start(const ack_event& ack, double segments);
    void publish();

    congestion_window window_;
    any_control control_;
    hystart hystart_;
    uint32_t bytes_ = 0;
    algorithm algorithm_;
    bool uses_hystart_ = false;
    bool paced_ = true;
    bool rounds_up_ = false;
};

static_assert(sizeof(controller) <= 112 && std::is_trivially_copyable_v<controller>);

}  // namespace aceline::cc
