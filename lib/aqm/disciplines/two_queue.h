// SCE section 7.3: the DSCP chooses between two CoDel queues, of which only one marks SCE. They share the
// link by the number of flows in each.
#pragma once

#include <bitset>

#include "aqm/codel_law.h"

namespace aceline::aqm {

class two_queue : public queue_pair {
public:
    static constexpr std::string_view name = "two-queue";
    static constexpr std::array signals{signal::sce};
    using queue_pair::queue_pair;

    static void add_objections(const settings& config, std::vector<objection>& found) {
        if (!config.sce_dscp_required) {
            found.push_back({"sce_dscp", "two-queue chooses the queue by the DSCP, so it cannot be ignored"});
        }
    }

    void on_overflow(instant now) override {
        (classic_.head_delay(now) >= scalable_.head_delay(now) ? classic_law_ : sce_law_).on_overflow(now);
    }

private:
    // Estimates the flows of one period from the share of hash values that none of them had.
    struct census {
        static constexpr size_t size = 1024;
        std::bitset<size> seen;
        int64_t flows = 1;

        void close() {
            const auto unseen = static_cast<double>(std::max<size_t>(size - seen.count(), 1));
            flows = std::max<int64_t>(std::llround(size * std::log(size / unseen)), 1);
            seen.reset();
        }
    };

    void add(queued_frame& frame) override {
        if (frame.queued_at >= census_ends_) {
            classic_census_.close();
            sce_census_.close();
            census_ends_ = frame.queued_at + config().interval;
        }
        (frame.scalable ? sce_census_ : classic_census_).seen.set(frame.flow_hash % census::size);
        queue_pair::add(frame);
    }

    queued_frame* take(instant now) override {
        while (queued_frame* frame = pop_by_weight(classic_census_.flows, sce_census_.flows)) {
            const bool last = (frame->scalable ? scalable_ : classic_).empty();
            if ((frame->scalable ? sce_law_ : classic_law_).judge(*this, *frame, now, last)) {
                if (!frame->alone) {
                    offer_sce(*frame, now - frame->queued_at);
                }
                return frame;
            }
        }
        return nullptr;
    }

    codel_law classic_law_;
    codel_law sce_law_;
    census classic_census_;
    census sce_census_;
    instant census_ends_{};
};

}  // namespace aceline::aqm
