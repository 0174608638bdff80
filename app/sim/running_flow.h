#pragma once

#include "app/load/generator.h"
#include "app/sim/outcome.h"
#include "app/sim/topology.h"

namespace aceline::sim {

// The client and the server of one flow, and what is measured of them.
class running_flow {
public:
    running_flow(topology& net, const scenario& plan, size_t index, load::generator& clients,
                 load::generator& servers);

    // A frame of this flow has come to the end of a link.
    void count_marks(const emulated::frame& arrived, bool on_core, bool up);
    void count_appliance_flow(const service::flow_report& ended);
    // After every event.
    void note_progress();

    void begin_measuring();
    // `split` is one of its flows in the appliance, or null.
    void sample(duration interval, const service::flow_report* split);
    // Stops it.
    void end_measuring();
    bool over() const { return client_.done() && server_.open_count() == 0; }
    flow_outcome outcome() const;

private:
    struct progress {
        uint64_t up = 0;
        uint64_t down = 0;
    };
    // The mean age of bytes, by Little's law: the integral of the bytes under way, over the bytes that
    // arrived.
    struct age_meter {
        duration updated{};
        uint64_t under_way = 0;
        double byte_seconds = 0;

        void update(duration now, const load::results& sender, const load::results& receiver);
        duration mean(uint64_t arrived) const;
    };
    // One end of a leg.
    struct end {
        load::leg_totals totals;
        std::optional<tcp::leg_report> first;
        std::vector<std::string_view> fallbacks;

        void note(const tcp::leg_report& leg);
    };

    void refuse_to_spin();
    void sample_windows(const service::flow_report* split);
    static end end_of(const load::party& host);
    leg_outcome join(std::string_view name, const end& lower, const end& upper, bool up_on_core,
                     bool down_on_core) const;
    progress received() const { return {server_.results().bytes_received, client_.results().bytes_received}; }

    emulated::network& network_;
    const flow& settings_;
    bool split_;
    load::server& server_;
    load::client& client_;
    std::array<std::array<ecn::mark_counts, 2>, 2> made_{};  // by on_core, then up
    end appliance_access_;
    end appliance_core_;

    bool measuring_ = true;
    duration measured_from_{};
    duration last_progress_{};
    uint32_t steps_in_no_time_ = 0;
    progress at_warm_up_;
    progress latest_;
    age_meter age_up_;
    age_meter age_down_;
    uint64_t at_sample_ = 0;
    uint32_t samples_open_ = 0;
    uint32_t samples_window_limited_ = 0;
    flow_outcome found_;
};

}  // namespace aceline::sim
