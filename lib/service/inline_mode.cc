#include "service/inline_mode.h"

#include <algorithm>

#include "service/admission.h"
#include "service/intercept.h"
#include "service/split_flow.h"

namespace aceline::service {
namespace {

std::span<split_entry> share_of(std::span<split_entry> record, wire::worker_place place) {
    const size_t each = record.size() / place.count;
    return record.subspan(each * place.index, each);
}

// A wire has no timeouts, so those that the operator has not set are as long as they can safely be. An idle
// flow is probed after the time of RFC 5382 (REQ-5), and ends only if an end then fails to answer.
void use_inline_timeouts(tcp::timeouts& limits) {
    constexpr duration established_idle_time = 2h + 4min;
    constexpr duration syn_ack_retry_time = 64s;  // as Linux
    limits.connect = limits.is_set.connect ? limits.connect : syn_ack_retry_time;
    limits.half_closed = limits.is_set.half_closed ? limits.half_closed : 0s;
    limits.keepalive = limits.is_set.keepalive ? limits.keepalive : established_idle_time;
    limits.unresponsive = limits.is_set.unresponsive ? limits.unresponsive : established_idle_time;
}

inline_settings with_inline_timeouts(inline_settings config) {
    for (inline_side& side : config.sides) {
        use_inline_timeouts(side.profile.timeouts);
    }
    for (intercept_rule& rule : config.intercept) {
        for (std::optional<tcp::profile>& own : rule.profiles) {
            if (own) {
                use_inline_timeouts(own->timeouts);
            }
        }
    }
    return config;
}

// Whether the server would get the same kind of connection from a SYN without what we remove.
bool can_become_plain_tcp(const tcp::segment& syn, const wire::ip_header& ip) {
    const wire::tcp_options& options = syn.header.options;
    return !(options.has(wire::tcp_option::multipath) && options.multipath_join) &&
           ip.header_length == wire::ip_header_length_for(ip.source);
}

}  // namespace

inline_mode::inline_mode(context& ctx, const settings& all, shared_state& shared,
                         std::vector<net::link> links)
    : ctx_(ctx),
      shared_(shared),
      links_(std::move(links)),
      ports_{all.inline_mode->sides[0].port, all.inline_mode->sides[1].port},
      record_(share_of(shared.record, ctx.place)),
      orphans_(ctx, shared.retired_ports) {
    ctx_.idle = &idle_flows_;
    generations_ = prepare(all).generations;
    adopt_leftovers();
}

inline_mode::prepared inline_mode::prepare(const settings& all) {
    const inline_settings& config = *all.inline_mode;
    if (prepared_rules_ == nullptr || *prepared_rules_ != config.intercept) {
        prepared_rules_ = std::make_shared<const rule_list>(config.intercept);
    }
    prepared change;
    change.generations.push_back({{ctx_, "inline"}, *this, with_inline_timeouts(config), prepared_rules_});
    if (!all.circuit_profiles.empty()) {
        const auto profiles = std::make_shared<std::vector<tcp::profile>>(all.circuit_profiles);
        for (tcp::profile& own : *profiles) {
            use_inline_timeouts(own.timeouts);
        }
        change.generations.back().circuit_profiles = profiles;
    }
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

// Its rules are unknown, so its flows are known by their server ports, as after a reload that changes the
// rules.
inline_mode::generation* inline_mode::add_retired(std::array<inline_side, 2> sides) {
    if (sides[0].port == ports_[1]) {
        std::swap(sides[0], sides[1]);
    }
    if (sides[0].port != ports_[0] || sides[1].port != ports_[1]) {
        return nullptr;
    }
    generations_.push_front({{ctx_, "inline"}, *this, {.sides = sides}, std::make_shared<const rule_list>()});
    return &generations_.front();
}

void inline_mode::adopt_orphan(const packet::path& to_client, const packet::link_prefix& to_server) {
    const uint32_t side = side_of(to_client.port());
    if (to_client.port() == ports_[side]) {
        split_entry& slot = record_.reserve();
        const packet::path onward = path_across(to_client, ports_[1 - side], to_server);
        record_.write(slot, to_client, onward, side);
        orphans_.adopt(to_client, onward, &slot, instant{});
    }
}

void inline_mode::adopt_leftovers() {
    for (const auto& [flow, shims, slot] : shared_.leftovers) {
        packet::path to_client = flow.path_to_client(ports_[flow.client_side % 2]);
        if (ctx_.place.owns(to_client.key)) {
            to_client.prefix = {flow.vlan, shims.to_client};
            const packet::link_prefix to_server(flow.vlan, shims.to_server);
            orphans_.adopt(to_client, path_across(to_client, other_port(to_client.port()), to_server), slot,
                           instant{});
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

verdict inline_mode::on_unmatched(const tcp::segment& arrived, const wire::frame_headers& headers,
                                  packet::path reply) {
    // We answer before the other end has shown its hop limit. An end that sends 255 may demand it (RFC 5082).
    if (headers.ip.hop_limit > 128) {
        reply.hop_limit = 255;
    }
    if (headers.shim.is_pppoe()) [[unlikely]] {
        try {
            reply.prefix = {headers.ethernet.vlan, headers.shim};
        } catch (const std::bad_alloc&) {
            ctx_.counted.add(counter::allocation_failures);
            return {.bridge = true};
        }
        reply.mtu -= headers.shim.size;
    }
    if (orphans_.intercept(arrived, headers.shim, reply)) {
        return {};
    }
    return arrived.opens() ? on_syn(arrived, headers, reply) : on_midstream(arrived, headers, reply);
}

bool inline_mode::is_of_other_channel(const wire::flow_key& key, const wire::shim& shim) const {
    const tcp::table_entry* entry = shim ? ctx_.tcp.table().find(key, ctx_.tcp.hash_of(key)) : nullptr;
    return entry != nullptr && !entry->in_time_wait() &&
           entry->route().prefix.shim().channel() != shim.channel();
}

// Clears what an earlier flow has left on the server's side, which would swallow the server's answer.
bool inline_mode::vacate(const wire::flow_key& key) {
    tcp::table_entry* entry = ctx_.tcp.table().find(key, ctx_.tcp.hash_of(key));
    if (entry == nullptr) {
        return true;
    }
    if (entry->in_time_wait()) {
        ctx_.tcp.end_time_wait(key);
        return true;
    }
    auto& leg = static_cast<tcp::connection&>(*entry);
    split_flow* earlier = split_flow::of(leg);
    return earlier == nullptr || earlier->vacate(leg);
}

verdict inline_mode::on_syn(const tcp::segment& syn, const wire::frame_headers& headers,
                            const packet::path& reply) {
    const wire::flow_key far_key = across(syn.key, other_port(reply.port()));
    // Where the last flow on these ports was another session's, this one has no reason to wait for it.
    if (!is_of_other_channel(far_key, headers.shim) && !vacate(far_key)) {
        ctx_.counted.add(counter::drop_syn_too_early);
        return {};
    }
    const uint32_t syn_hash = hash_of_syn(syn.key, syn.header.seq);
    std::optional<counter> reason;
    const intercept_rule* rule = rule_for(config(), syn.key);
    if (rule == nullptr || reply.local_mac.is_group() || syn.key.local_address.is_group()) {
        reason = counter::bridged_not_intercepted;
    } else if (syn.header.options.has(wire::tcp_option::authentication)) {
        reason = counter::bridged_authenticated;
    } else if (!can_become_plain_tcp(syn, headers.ip)) {
        reason = counter::bridged_not_plain_tcp;
    } else if (bridged_syns_.has(syn_hash)) {
        reason = counter::bridged_repeated_syn;
    } else {
        reason = reason_not_to_split(reply, headers.shim, false);
    }
    if (!reason && !ctx_.must_stay_stateless()) {
        if (split({syn, reply, std::nullopt, client_of(reply), &headers}, *rule) != nullptr) {
            return {};
        }
        reason = counter::bridged_no_memory;
    }
    // A cookie commits us to the split, which fails if the server's answers go round us. And only the
    // server's answer can show the labels that lead back to a client.
    if (!reason && ctx_.cookies_allowed() && !headers.shim.is_mpls() &&
        !one_way_servers_.has(hash_of_server(syn.key))) {
        bridged_flows_.remove(ctx_.tcp.hash_of(syn.key));
        current_ports_.linger(syn.key.local_port, ctx_.tcp.now());  // the rules may change before the ACK
        ctx_.tcp.send_cookie(syn, reply, profile_of_leg(reply, *rule));
        return {};
    }
    ctx_.counted.add(reason.value_or(counter::bridged_half_open));
    bridged_syns_.add(syn_hash);
    return {.bridge = true};
}

verdict inline_mode::on_midstream(const tcp::segment& arrived, const wire::frame_headers& headers,
                                  const packet::path& reply) {
    if (arrived.header.has(wire::tcp_flag::rst) &&
        expected_resets_.has(hash_of_syn(arrived.key, arrived.header.seq))) {
        ctx_.counted.add(counter::drop_reset_of_cookie);
        return {};
    }
    // Testing every segment of a bridged flow would sooner or later find a cookie by chance.
    if (const uint32_t hash = ctx_.tcp.hash_of(arrived.key);
        !bridged_flows_.has(hash) && !headers.shim.is_mpls()) {
        const wire::flow_key far_key = across(arrived.key, other_port(reply.port()));
        // A cookie is a promise, so it is kept even if the rules have changed or a drain has begun since.
        if (const std::optional<tcp::cookie> cookie = ctx_.tcp.check_cookie(arrived)) {
            if (tcp::connection* leg =
                    vacate(far_key) ? split_from_cookie({arrived, reply, cookie, client_of(reply), &headers})
                                    : nullptr) {
                return {.deliver_to = leg};
            }
            ctx_.counted.add(counter::refused_table_full);
            ctx_.tcp.refuse(arrived, reply);
            return {};
        }
        if (!ctx_.tcp.is_ahead_of_cookie(arrived)) {
            bridged_flows_.add(hash);
        } else if (arrived.header.options.has(wire::tcp_option::timestamps)) {
            ctx_.tcp.drop_if_ahead_of_cookie(arrived);
            return {};
        } else {
            // Without timestamps one bridged flow in 256 looks like this, so the segment must pass. If it did
            // overtake a cookie's ACK, the server knows nothing of it, and its reset must not reach the
            // client.
            expected_resets_.add(hash_of_syn(far_key, arrived.header.ack));
        }
    }
    ctx_.counted.add(counter::bridged_midstream);
    return {.bridge = true};
}

// The subscriber may be at either end. A flow of no subscriber is its client's.
tcp::client_key inline_mode::client_of(const packet::path& reply) const {
    if (const std::optional<tcp::client_key> near = ctx_.tcp.subscriber_at(reply)) {
        return *near;
    }
    return ctx_.tcp.subscriber_at({.key = across(reply.key, other_port(reply.port()))})
        .value_or(tcp::client_key::of_peer(reply.key));
}

std::optional<counter> inline_mode::reason_not_to_split(const packet::path& reply, const wire::shim& shim,
                                                        bool has_cookie) {
    const tcp::client_key client = client_of(reply);
    const obstacle found = obstacle_to_new_flow(ctx_, client, has_cookie);
    if (found == obstacle::draining || found == obstacle::table_full) {
        return found == obstacle::draining ? counter::bridged_draining : counter::bridged_table_full;
    }
    if (!ctx_.tcp.available(across(reply.key, other_port(reply.port())))) {
        return counter::bridged_tuple_in_use;
    }
    if (!record_.has_room(shim ? 2 : 1)) {
        return counter::bridged_record_full;
    }
    // A bridged flow needs no buffers, so it is better off than a split one with a small window.
    const tcp::buffer_budget& budget = ctx_.tcp.budget();
    if (found == obstacle::no_memory || budget.spent() ||
        budget.has_had_its_share(budget.accounts().find(client))) {
        return counter::bridged_no_memory;
    }
    return std::nullopt;
}

const tcp::profile& inline_mode::profile_of_leg(const packet::path& route, const intercept_rule& rule) const {
    return generations_.back().profile_towards(route, profile_for(config(), rule, side_of(route.port())));
}

tcp::connection* inline_mode::split(const incoming& from, const intercept_rule& rule) {
    const packet::path onward{.key = across(from.reply.key, other_port(from.reply.port()))};
    tcp::connection* leg =
        flow::open_new<split_flow>(from, generations_.back(), std::cref(profile_of_leg(from.reply, rule)),
                                   std::cref(profile_of_leg(onward, rule)));
    idle_flows_.watch();
    return leg;
}

// It is too late to bridge, so a client that has merely had its share of buffers is let in.
tcp::connection* inline_mode::split_from_cookie(const incoming& from) {
    if (const auto reason = reason_not_to_split(from.reply, from.headers->shim, true);
        reason && reason != counter::bridged_no_memory) {
        return nullptr;
    }
    static const intercept_rule withdrawn_rule;
    const intercept_rule* rule = rule_for(config(), from.segment.key);
    return split(from, rule != nullptr ? *rule : withdrawn_rule);
}

void inline_mode::note_bypass(const tcp::segment& arrived, seq32 client_isn) {
    if (!arrived.header.has(wire::tcp_flag::rst)) {
        one_way_servers_.add(hash_of_server(arrived.key));
        ctx_.counted.add(counter::bridged_one_way);
    }
    bridged_syns_.add(hash_of_syn(arrived.key, client_isn));
}

}  // namespace aceline::service
