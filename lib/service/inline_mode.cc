#include "service/inline_mode.h"

#include <algorithm>

#include "service/intercept.h"
#include "service/relay.h"

namespace aceline::service {
namespace {

std::span<split_entry> share_of(std::span<split_entry> record, wire::worker_place place) {
    const size_t each = record.size() / place.count;
    return record.subspan(each * place.index, each);
}

}  // namespace

class inline_mode::split_flow final : public relay {
public:
    split_flow(generation& from, uint32_t client_side)
        : relay(from, from.config.sides[client_side].profile, from.config.sides[1 - client_side].profile),
          slot_(from.mode.record_.reserve()) {}
    void destroy() override { ctx().tcp.memory().destroy(this); }

    // For a leg whose segments are in transit. One whose address a reload removed has no pinned path.
    static split_flow* of(const tcp::connection& leg) {
        return leg.route().link_version == packet::path::pinned ? static_cast<split_flow*>(&leg.owner())
                                                                : nullptr;
    }

    tcp::connection& open(const caller& from) {
        open_client(from);
        packet::path route = path_across(from.reply, mode().other_port(from.reply.port()));
        route.mtu = mode().links_[route.port()].mtu;
        route.dscp = from.segment.marks.dscp;
        route.hop_limit = from.segment.hop_limit;
        dial(route, client().peer_offer());
        if (from.cookie) {
            record();
        }
        return client();
    }

    void on_established(tcp::connection& leg) override {
        if (&leg == &server() && client().state() == tcp::state::syn_held) {
            record();
        }
        relay::on_established(leg);
    }

    void on_closed(tcp::connection& leg, tcp::close_reason reason) override {
        // A server's silence must look like silence, and only its reset like a refusal.
        if (&leg == &server() && reason == tcp::close_reason::connect_timeout &&
            client().state() == tcp::state::syn_held) {
            client().abandon();
        }
        lost_touch_ = lost_touch_ || reason == tcp::close_reason::unresponsive;
        if (++legs_closed_ == 2) {
            leave_record();
        }
        relay::on_closed(leg, reason);
    }

    // Safe whatever the segment is: the server was sent a SYN whose answer the client can take.
    void yield(const tcp::segment& arrived) {
        const seq32 isn = client().peer_offer().isn;
        if (!arrived.header.has(wire::tcp_flag::rst) && arrived.header.seq.within(isn + 1, UINT16_MAX)) {
            mode().one_way_servers_.add(mode().hash_of_server(arrived.key));
            ctx().counted.add(counter::bridged_one_way);
        }
        mode().bridged_syns_.add(mode().hash_of_syn(arrived.key, isn));
        client().abandon();
        server().abandon();
    }

    void mirror(tcp::connection& leg, const wire::ethernet_header& ethernet, uint8_t dscp) {
        packet::path& onward = opposite(leg).writable_route();
        // The neighbour was replaced. Waiting for the far end to notice would stall a flow that it sees as
        // idle.
        if (ethernet.source != onward.local_mac && leg.route().remote_mac == onward.local_mac &&
            server_answered()) [[unlikely]] {
            leg.writable_route().remote_mac = ethernet.source;
        }
        onward.local_mac = ethernet.source;
        onward.remote_mac = ethernet.destination;
        onward.vlan = ethernet.vlan;
        onward.dscp = dscp;
    }

    // The error quotes the client's own addresses and ISN, so it passes as it is.
    void relay_error(const rte_mbuf& frame) {
        if (client().state() != tcp::state::syn_held) {
            return;
        }
        if (packet::buffer copy = ctx().tcp.buffers().copy_of(frame)) {
            ctx().counted.add(counter::icmp_relayed);
            ctx().output.send(client().route().port(), std::move(copy));
        }
        note_close(tcp::close_reason::unreachable);
        client().abandon();
    }

private:
    inline_mode& mode() const { return static_cast<generation&>(began_at()).mode; }

    // From the moment that the client may know an ISN of ours.
    void record() {
        const packet::path& to_client = client().route();
        split_record::write(slot_,
                            split_entry::of(to_client, server().route(), mode().side_of(to_client.port())));
        ctx().counted.add(counter::split);
    }

    void leave_record() {
        mode().record_.release(slot_);
        // Our resets may have been lost too, as when both links are down.
        if (lost_touch_ && mode().orphans_.size() < ctx().tcp.limits().flows &&
            ctx().tcp.available(client().key())) {
            mode().orphans_.adopt(client().route(), server().route().port(), nullptr, ctx().tcp.now());
        }
    }

    split_entry& slot_;
    uint8_t legs_closed_ = 0;
    bool lost_touch_ = false;
};

inline_mode::inline_mode(context& ctx, const inline_settings& config, const shared_state& shared,
                         std::vector<net::link> links)
    : ctx_(ctx),
      links_(std::move(links)),
      ports_{config.sides[0].port, config.sides[1].port},
      record_(share_of(shared.record, ctx.place)),
      orphans_(ctx) {
    reconfigure(config);
    adopt_leftovers(shared);
}

void inline_mode::reconfigure(const inline_settings& config) {
    std::erase_if(generations_, [](const generation& old) { return old.flows == 0; });
    generations_.push_back({{ctx_, "inline"}, *this, config});
    for (const intercept_rule& rule : config.intercept) {
        if (std::ranges::find(rules_ever_, rule) == rules_ever_.end()) {
            rules_ever_.push_back(rule);
        }
    }
}

void inline_mode::stop_intercepting() {
    reconfigure({.sides = config().sides});
}

void inline_mode::adopt_leftovers(const shared_state& shared) {
    // Each flow costs two resets, which must stay within their limit.
    const duration spacing = duration{4s} / std::max(ctx_.tcp.limits().resets_per_second, 1U);
    instant first_probe = ctx_.tcp.now();
    for (const auto& [flow, slot] : shared.leftovers) {
        const packet::path to_client = flow.path_to_client(ports_[flow.client_side % 2]);
        if (!may_be_split(to_client.key)) {
            rules_ever_.push_back({.ports = {{flow.server_port, flow.server_port}}});
        }
        if (ctx_.place.owns(to_client.key)) {
            orphans_.adopt(to_client, other_port(to_client.port()), slot, first_probe);
            first_probe += spacing;
        }
    }
}

bool inline_mode::may_be_split(const wire::flow_key& key) const {
    const wire::flow_key reverse = across(key, other_port(key.zone.port()));
    return std::ranges::any_of(rules_ever_, [&](const intercept_rule& rule) {
        return matches(rule, key) || matches(rule, reverse);
    });
}

verdict inline_mode::on_unmatched(const tcp::segment& arrived, const packet::path& reply) {
    if (orphans_.intercept(arrived, reply)) {
        return {};
    }
    return arrived.opens() ? on_syn(arrived, reply) : on_midstream(arrived, reply);
}

verdict inline_mode::on_syn(const tcp::segment& syn, const packet::path& reply) {
    // Whether ports may be reused is for the two ends to say; our TIME-WAIT would swallow the answer.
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
        split({syn, reply, std::nullopt});
        return {};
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
            if (!reason_not_to_split(arrived.key)) {
                return {.deliver_to = &split({arrived, reply, cookie})};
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

tcp::connection& inline_mode::split(const caller& from) {
    return ctx_.tcp.memory().make<split_flow>(generations_.back(), side_of(from.reply.port()))->open(from);
}

bool inline_mode::yield_to_bypass(tcp::connection& held, const tcp::segment& arrived) {
    split_flow* flow = split_flow::of(held);
    if (flow != nullptr) {
        flow->yield(arrived);
    }
    return flow != nullptr;
}

void inline_mode::mirror_headers(tcp::connection& leg, const wire::ethernet_header& ethernet, uint8_t dscp) {
    if (split_flow* flow = split_flow::of(leg)) {
        flow->mirror(leg, ethernet, dscp);
    }
}

void inline_mode::on_dial_error(tcp::connection& leg, const rte_mbuf& frame) {
    if (auto* flow = dynamic_cast<split_flow*>(&leg.owner())) {
        flow->relay_error(frame);
    }
}

}  // namespace aceline::service
