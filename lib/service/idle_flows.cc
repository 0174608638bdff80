#include "service/idle_flows.h"

#include <algorithm>

#include "service/split_flow.h"

namespace aceline::service {
namespace {

constexpr uint32_t slots_per_slice = 256;
constexpr size_t most_candidates = 4096;
constexpr duration between_slices = 1ms;
constexpr duration between_passes = 1s;

split_flow* if_evictable(flow* any) {
    auto* split = dynamic_cast<split_flow*>(any);
    return split != nullptr && split->idle_time() >= idle_flows::least_idle_time ? split : nullptr;
}

}  // namespace

idle_flows::idle_flows(context& ctx) : ctx_(ctx) {
    found_.reserve(most_candidates + 1);
    idlest_.reserve(most_candidates + 1);
}

bool idle_flows::nearly_full() const {
    const uint32_t limit = ctx_.tcp.limits().flows;
    return ctx_.flow_count() >= limit - limit / 8;
}

void idle_flows::watch() {
    if (!armed() && nearly_full()) {
        ctx_.tasks.arm(*this, ctx_.tcp.now());
    }
}

void idle_flows::run(instant now) {
    const size_t end = std::min<size_t>(next_slot_ + slots_per_slice, ctx_.slots.size());
    for (; next_slot_ < end; ++next_slot_) {
        if (const split_flow* idle = if_evictable(ctx_.slots[next_slot_])) {
            found_.push_back({now - idle->idle_time(), next_slot_});
            std::ranges::push_heap(found_);
        }
        if (found_.size() > most_candidates) {
            std::ranges::pop_heap(found_);
            found_.pop_back();
        }
    }
    if (next_slot_ < ctx_.slots.size()) {
        ctx_.tasks.arm(*this, now + between_slices);
        return;
    }
    std::ranges::sort(found_, std::greater{});
    idlest_.swap(found_);
    found_.clear();
    next_slot_ = 0;
    if (nearly_full()) {
        ctx_.tasks.arm(*this, now + between_passes);
    }
}

bool idle_flows::evict_one() {
    watch();
    while (!idlest_.empty()) {
        split_flow* victim = if_evictable(ctx_.slots[idlest_.back().slot]);
        idlest_.pop_back();
        if (victim != nullptr) {
            victim->evict();
            return true;
        }
    }
    return false;
}

}  // namespace aceline::service
