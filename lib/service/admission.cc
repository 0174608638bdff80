#include "service/admission.h"

#include "service/idle_flows.h"

namespace aceline::service {
namespace {

// `client` counts too, if it has no flow yet.
uint32_t equal_share_of_flows(const context& ctx, const tcp::account& client) {
    return ctx.tcp.limits().flows / (ctx.tcp.budget().accounts().clients() + (client.flows == 0 ? 1 : 0));
}

}  // namespace

obstacle obstacle_to_new_flow(const context& ctx, const tcp::client_key& client, bool has_cookie) {
    if (ctx.draining && !has_cookie) {
        return obstacle::draining;
    }
    tcp::buffer_budget& budget = ctx.tcp.budget();
    const tcp::account mine = budget.accounts().find(client);
    // The end of the table is kept for the clients that have less than an equal share.
    const uint32_t limit = ctx.tcp.limits().flows;
    const bool above_share = !has_cookie && mine.flows > equal_share_of_flows(ctx, mine);
    if (ctx.flow_count() >= (above_share ? limit - limit / 16 : limit) &&
        (ctx.idle == nullptr || !ctx.idle->evict_one())) {
        return obstacle::table_full;
    }
    if (budget.must_refuse(mine)) {
        budget.note_shortage();
        return obstacle::no_memory;
    }
    return obstacle::none;
}

flow* flow_to_displace(context& ctx, const tcp::client_key& newcomer) {
    constexpr size_t most_looked_at = 64;
    constexpr duration least_idle = 1s;
    const tcp::account_table& accounts = ctx.tcp.budget().accounts();
    const tcp::account mine = accounts.find(newcomer);
    const uint32_t share = equal_share_of_flows(ctx, mine);
    if (mine.flows >= share) {
        return nullptr;
    }
    const uint32_t too_many = std::max(share, ctx.tcp.limits().flows / 16);
    for (size_t seen = 0; seen < std::min(most_looked_at, ctx.slots.size()); ++seen, ++ctx.displace_cursor) {
        flow* other = ctx.slots[ctx.displace_cursor % ctx.slots.size()];
        if (other != nullptr && accounts[other->account()].flows > too_many &&
            other->time_unused() >= least_idle) {
            return other;
        }
    }
    return nullptr;
}

}  // namespace aceline::service
