#include "tcp/send/pacer.h"

#include <utility>

namespace aceline::tcp {

void pacer::add(paced& sender, instant due) {
    if (!sender.waits_for_pacer()) {
        heap_.emplace_back();
        sender.place_ = static_cast<uint32_t>(heap_.size() - 1);
    }
    settle(sender.place_, {due, &sender});
}

void pacer::remove(paced& sender) {
    if (!sender.waits_for_pacer()) {
        return;
    }
    const uint32_t hole = std::exchange(sender.place_, 0);
    const entry last = heap_.back();
    heap_.pop_back();
    if (hole != heap_.size()) {
        settle(hole, last);
    }
}

void pacer::settle(uint32_t hole, entry moved) {
    for (; hole > 1 && heap_[hole / 2].due > moved.due; hole /= 2) {
        put(hole, heap_[hole / 2]);
    }
    for (uint32_t child = hole * 2; child < heap_.size(); hole = child, child *= 2) {
        child += child + 1 < heap_.size() && heap_[child + 1].due < heap_[child].due ? 1 : 0;
        if (heap_[child].due >= moved.due) {
            break;
        }
        put(hole, heap_[child]);
    }
    put(hole, moved);
}

}  // namespace aceline::tcp
