// DCTCP's queue (RFC 8257 section 3.1): CE on whatever waited for the target or longer. Not-ECT passes.
#pragma once

#include "aqm/discipline.h"

namespace aceline::aqm {

class step : public single_queue {
public:
    static constexpr std::string_view name = "step";
    static constexpr std::array signals{signal::ce, signal::sce, signal::l4s};
    static constexpr duration default_target = 1ms;
    static constexpr bool allows_zero_target = true;
    using single_queue::single_queue;

    static void add_objections(const settings& config, std::vector<objection>& found) {
        if (!config.ecn) {
            found.push_back({"ecn", "step only marks, so without ECN it does nothing; use codel or fifo"});
        }
    }

private:
    bool judge(queued_frame& frame, instant now) override {
        const duration delay = now - frame.queued_at;
        if (delay >= target()) {
            mark_ce(frame);
        } else if (!frame.alone) {
            offer_sce(frame, delay);
        }
        return true;
    }
};

}  // namespace aceline::aqm
