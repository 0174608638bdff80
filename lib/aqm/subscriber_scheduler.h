// Each subscriber's queue and rate. Those within their rates share the port by deficit round robin.
#pragma once

#include "aqm/discipline.h"
#include "aqm/shaper.h"
#include "aqm/subscriber_index.h"
#include "base/intrusive_list.h"

namespace aceline::aqm {

class subscriber_scheduler {
public:
    // `others` is the queue for frames that belong to no subscriber.
    subscriber_scheduler(queue_context& context, shared_budget& budget, discipline& others);

    // Calls to `added` refer to the frame last classified.
    discipline& classify(const queued_frame& frame);
    void added(instant now);
    // 0 if the addresses are no subscriber's.
    uint32_t number_of(const wire::ip_address& source, const wire::ip_address& destination) const {
        return index_.find(config_.subscriber_match == subscriber_key::source ? source : destination);
    }
    const discipline& queue_of(uint32_t number) const { return *lanes_[number].queue; }
    discipline& longest_queue() const { return *longest_queue_; }

    // Whether some subscriber may send without waiting for its rate.
    bool any_ready() const { return !ready_.empty(); }
    instant next_wake() const { return waiting_.empty() ? never : waiting_.front().first; }
    queued_frame* dequeue(instant now);

    uint64_t bytes() const;
    void set_port_rate(bit_rate rate);
    void drain(frame_list& into);

private:
    struct lane : list_hook<lane> {
        discipline* queue = nullptr;
        std::optional<shaper> limit;
        bit_rate rate;
        int32_t deficit = 0;
        bool waiting = false;
    };

    void schedule(lane& subscriber, instant now);

    const settings& config_;
    subscriber_index index_;
    std::vector<std::shared_ptr<link_clock[]>> clocks_;
    std::vector<std::unique_ptr<discipline>> queues_;
    std::vector<lane> lanes_;
    intrusive_list<lane> ready_;
    std::vector<std::pair<instant, lane*>> waiting_;  // a heap, soonest first
    lane* classified_ = nullptr;
    discipline* longest_queue_;
};

}  // namespace aceline::aqm
