#include "tcp/buffer_budget.h"

namespace aceline::tcp {
namespace {

// A dynamic threshold, as in a shared-memory switch: a claim may grow until it is eight times what is left.
// So what others do not use can be had, and the largest claim is the first to be stopped.
int64_t room_by_threshold(int64_t left, int64_t claim) {
    constexpr int64_t ratio = 8;
    return (ratio * left - claim) / (ratio + 1);
}

}  // namespace

// The same two rules apply first among clients, and then among one client's legs: anyone may have an equal
// share, and more while the threshold allows.
uint32_t buffer_budget::contended_room(const account& client, uint32_t leg_claim) const {
    const auto left_below = [&](uint32_t level) { return int64_t{part(level)} - held_ - promised_; };
    const int64_t share = part(reserve_begins) / (claimants_ + (client.claimed() == 0 ? 1 : 0));
    const int64_t for_client =
        std::max({std::min(share - client.claimed(), left_below(reserve_ends)),
                  room_by_threshold(left_below(reserve_begins), client.claimed()), int64_t{0}});

    const int64_t legs = std::max(client.busy_legs, 1U);
    const int64_t allowance = client.claimed() + for_client;
    // A client's paused flows do not give back what they hold, so its other legs may draw on a reserve.
    const int64_t from_reserve = std::min(share / legs - leg_claim, left_below(leg_reserve_ends));
    return static_cast<uint32_t>(
        std::max({std::min(allowance / legs - leg_claim, for_client),
                  room_by_threshold(for_client, leg_claim), from_reserve, int64_t{0}}));
}

// An idle flow's window is not counted as promised, so a client with many flows gets small ones.
uint32_t buffer_budget::opening_window(account_id id) const {
    const uint32_t for_each_flow = limit_ / 16 / std::max(accounts_[id].flows, 1U);
    return std::max(std::min(for_each_flow, room_for(id, 0)), first_flight);
}

bool buffer_budget::must_refuse(const account& client) const {
    const bool too_many_flows = (uint64_t{client.flows} + 1) * first_flight > equal_share();
    return too_many_flows && (spent() || (held_ >= part(reserve_begins) && holds_much(client)));
}

}  // namespace aceline::tcp
