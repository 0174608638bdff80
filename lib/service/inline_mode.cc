#include "service/inline_mode.h"

#include <algorithm>

#include "service/intercept.h"
#include "service/split_flow.h"

namespace aceline::service {
namespace {

std::span<split_entry> share_of(std::span<split_entry> record, wire::worker_place place) {
    const size_t each = record.size() / place.count;
    return record.subspan(each * place.index, each);
}

}  // namespace

inline_mode::inline_mode(context& ctx, const inline_settings& config, shared_state& shared,
                         std::vector<net::link> links)
    : ctx_(ctx),
      shared_(shared),
      links_(std::move(links)),
      ports_{config.sides[0].port, config.sides[1].port},
      record_(share_of(shared.record, ctx.place)),
      orphans_(ctx, shared.retired_ports) {
    generations_ = prepare(config).generations;
    adopt_leftovers();
}

inline_mode::prepared inline_mode::prepare(const inline_settings& config) {
    if (prepared_rules_ == nullptr || *prepared_rules_ != config.intercept) {
        prepared_rules_ = std::make_shared<const rule_list>(config.intercept);
    }
    prepared change;
    change.generations.push_back({{ctx_, "inline"}, *this, config, prepared_rules_});
    return change;
}

void inline_mode::apply(prepared& change) {
    change.rules = std::exchange(previous_rules_, nullptr);
    if (change.generations.front().rules != generations_.back().rules) {
        previous_rules_ = generations_.back().rules;
        current_ports_.move_to(shared_.retired_ports, ctx_.tcp.now());
    }
    generations_.splice(generations_.end(), change.generations);
    for (auto next = generations_.begin(); &*next != &generations_.back();) {
        if (const auto old = next++; old->flows == 0) {
            change.generations.splice(change.generations.end(), generations_, old);
        }
    }
}

void inline_mode::adopt_leftovers() {
    for (const auto& [flow, slot] : shared_.leftovers) {
        const packet::path to_client = flow.path_to_client(ports_[flow.client_side % 2]);
        if (ctx_.place.owns(to_client.key)) {
            orphans_.adopt(to_client, other_port(to_client.port()), slot, instant{});
        }
    }
}

// The worker that receives a segment need not own its flow, so it cannot ask its own table. Flows that were
// split under earlier rules are known by their server ports, once every worker has applied the reload.
bool inline_mode::may_be_split(const wire::flow_key& key) const {
    const wire::flow_key reverse = across(key, other_port(key.zone.port()));
    const auto applies = [&](const intercept_rule& rule) {
        return matches(rule, key) || matches(rule, reverse);
    };
    return std::ranges::any_of(config().intercept, applies) ||
           (previous_rules_ != nullptr && shared_.pending_reloads != 0 &&
            std::ranges::any_of(*previous_rules_, applies)) ||
           shared_.retired_ports.has(key.local_port, ctx_.tcp.now()) ||
           shared_.retired_ports.has(key.remote_port, ctx_.tcp.now());
}

verdict inline_mode::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    if (orphans_.intercept(arrived, reply)) {
        return {};
    }
    return arrived.opens() ? on_syn(arrived, reply) : on_midstream(arrived, reply);
}

verdict inline_mode::on_syn(const tcp::segment& syn, const packet::path& reply) {
    // The two ends decide whether the ports may be reused. A TIME-WAIT of ours on the server's side would
    // swallow the server's answer.
    ctx_.tcp.end_time_wait(across(syn.key, other_port(reply.port())));
    const uint32_t syn_hash = hash_of_syn(syn.key, syn.header.seq);
    std::optional<counter> reason;
    if (!intercepts(config(), syn.key) || reply.local_mac.is_group() || syn.key.local_address.is_group()) {
        reason = counter::bridged_not_intercepted;
    } else if (syn.header.options.has(wire::tcp_option::authentication)) {
        reason = counter::bridged_authenticated;
    } else if (bridged_syns_.has(syn_hash)) {
        reason = counter::bridged_repeated_syn;
    } else {
        reason = reason_not_to_split(syn.key);
    }
    if (!reason && !ctx_.must_stay_stateless()) {
        if (split({syn, reply, std::nullopt}) != nullptr) {
            return {};
        }
        reason = counter::bridged_no_memory;
    }
    // A cookie commits us to the split, which fails if the server's answers go round us.
    if (!reason && ctx_.cookies_allowed() && !one_way_servers_.has(hash_of_server(syn.key))) {
        bridged_flows_.remove(ctx_.tcp.hash_of(syn.key));
        ctx_.tcp.send_cookie(syn, reply, config().sides[side_of(reply.port())].profile);
        return {};
    }
    ctx_.counted.add(reason.value_or(counter::bridged_half_open));
    bridged_syns_.add(syn_hash);
    return {.bridge = true};
}

verdict inline_mode::on_midstream(const tcp::segment& arrived, const packet::path& reply) {
    // Testing every segment of a bridged flow would sooner or later find a cookie by chance.
    const uint32_t hash = ctx_.tcp.hash_of(arrived.key);
    if (!bridged_flows_.has(hash) && intercepts(config(), arrived.key)) {
        if (const std::optional<tcp::cookie> cookie = ctx_.tcp.check_cookie(arrived)) {
            if (tcp::connection* leg =
                    reason_not_to_split(arrived.key) ? nullptr : split({arrived, reply, cookie})) {
                return {.deliver_to = leg};
            }
            ctx_.counted.add(ctx_.draining ? counter::refused_draining : counter::refused_table_full);
            ctx_.tcp.refuse(arrived, reply);
            return {};
        }
        if (arrived.header.options.has(wire::tcp_option::timestamps) &&
            ctx_.tcp.drop_if_ahead_of_cookie(arrived)) {
            return {};
        }
        bridged_flows_.add(hash);
    }
    ctx_.counted.add(counter::bridged_midstream);
    return {.bridge = true};
}

std::optional<counter> inline_mode::reason_not_to_split(const wire::flow_key& key) {
    switch (ctx_.obstacle_to_new_flow()) {
        case obstacle::draining:
            return counter::bridged_draining;
        case obstacle::table_full:
            return counter::bridged_table_full;
        case obstacle::no_memory:
            return counter::bridged_no_memory;
        case obstacle::none:
            break;
    }
    if (!ctx_.tcp.available(across(key, other_port(key.zone.port())))) {
        return counter::bridged_tuple_in_use;
    }
    return record_.full() ? std::optional(counter::bridged_record_full) : std::nullopt;
}

tcp::connection* inline_mode::split(const incoming& from) {
    return flow::open_new<split_flow>(from, generations_.back(), side_of(from.reply.port()));
}

void inline_mode::note_bypass(const tcp::segment& arrived, seq32 client_isn) {
    if (!arrived.header.has(wire::tcp_flag::rst) && arrived.header.seq.within(client_isn + 1, UINT16_MAX)) {
        one_way_servers_.add(hash_of_server(arrived.key));
        ctx_.counted.add(counter::bridged_one_way);
    }
    bridged_syns_.add(hash_of_syn(arrived.key, client_isn));
}

}  // namespace aceline::service
