// Makes room in a full table by ending the split flows that have been idle longest.
#pragma once

#include "service/flow.h"

namespace aceline::service {

// Keeping flows in order of use would cost every packet. So while the table is nearly full, a task goes
// through it in slices and notes the idlest.
class idle_flows final : task {
public:
    // RFC 5382's least timeout for any state. While no flow is this idle, new flows are bridged instead.
    static constexpr duration least_idle_time = 4min;

    explicit idle_flows(context& ctx);
    virtual ~idle_flows() = default;

    // To be called when a flow is added.
    void watch();
    // False if no flow is known to be idle enough. The flow's slot is free by the end of the poll.
    bool evict_one();

private:
    struct candidate {
        instant idle_since;
        uint32_t slot;

        friend auto operator<=>(const candidate&, const candidate&) = default;
    };

    void run(instant now) override;
    bool nearly_full() const;

    context& ctx_;
    uint32_t next_slot_ = 0;
    std::vector<candidate> found_;   // in this pass: a heap, with the least idle on top
    std::vector<candidate> idlest_;  // from the last pass, with the idlest last
};

}  // namespace aceline::service
