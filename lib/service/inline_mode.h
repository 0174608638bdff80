// Inline mode: which TCP in transit is split, and every reason to leave it alone.
#pragma once

#include <list>

#include "service/idle_flows.h"
#include "service/next_hops.h"
#include "service/orphans.h"
#include "service/shared_state.h"
#include "service/verdict.h"
#include "wire/frame.h"

namespace aceline::service {

class inline_mode {
public:
    using rule_list = std::vector<intercept_rule>;

    // The settings between two reloads.
    struct generation : origin {
        inline_mode& mode;
        inline_settings config;
        std::shared_ptr<const rule_list>
            rules;  // config.intercept, shared with the generations that have the same
    };

    inline_mode(context& ctx, const settings& all, shared_state& shared, std::vector<net::link> links);

    // A reload in two steps. prepare() may run on another thread, one call at a time. apply() takes the new
    // generation, and leaves in `change` what is to be freed. The ports must be as they were.
    struct prepared {
        std::list<generation> generations;
        std::shared_ptr<const rule_list> rules;
    };
    prepared prepare(const settings& all);
    void apply(prepared& change);

    // False only if a TCP packet with this key can neither begin nor belong to a split flow.
    bool may_be_split(const wire::flow_key& key) const;
    // A valid segment in transit, owned by this worker, of no connection. `reply` leads back to its sender.
    verdict on_unmatched(const tcp::segment& arrived, const wire::frame_headers& headers, packet::path reply);
    size_t orphan_count() const { return orphans_.size(); }

    // For an upgrade: the settings that restored flows began with. Null unless they are for our two ports.
    generation* add_retired(std::array<inline_side, 2> sides);
    void adopt_orphan(const packet::path& to_client, const packet::link_prefix& to_server);

    // Whom a flow is charged to. `reply` leads to its client.
    tcp::client_key client_of(const packet::path& reply) const;

    // For the flows.
    uint32_t side_of(uint16_t port) const { return port == ports_[0] ? 0 : 1; }
    uint16_t other_port(uint16_t port) const { return ports_[1 - side_of(port)]; }
    uint16_t mtu_of(uint16_t port) const { return links_[port].mtu; }
    split_record& record() { return record_; }
    next_hop_cache& next_hops() { return next_hops_; }
    orphan_table& orphans() { return orphans_; }
    // Where the flows of a generation are counted.
    port_table& ports_of(const generation& of) {
        return of.rules == generations_.back().rules ? current_ports_ : shared_.retired_ports;
    }
    // A client whose SYN we held has sent `arrived`, so the server's answer reached it by another path.
    void note_bypass(const tcp::segment& arrived, seq32 client_isn);

private:
    // A direct-mapped set of hashes: a new one evicts whichever had its slot.
    class recent_set {
    public:
        void add(uint32_t hash) { hashes_[hash % size] = hash; }
        void remove(uint32_t hash) { hashes_[hash % size] = has(hash) ? ~hash : hashes_[hash % size]; }
        bool has(uint32_t hash) const { return hashes_[hash % size] == hash; }

    private:
        static constexpr size_t size = 8192;
        std::vector<uint32_t> hashes_ = std::vector<uint32_t>(size);
    };

    const inline_settings& config() const { return generations_.back().config; }
    uint32_t hash_of_syn(const wire::flow_key& key, seq32 isn) const {
        return ctx_.tcp.hash_of(key) ^ isn.raw;
    }
    uint32_t hash_of_server(const wire::flow_key& key) const {
        return ctx_.tcp.hash_of({.local_address = key.local_address, .zone = key.zone});
    }

    const tcp::profile& profile_of_leg(const packet::path& route, const intercept_rule& rule) const;
    void adopt_leftovers();
    bool is_of_other_channel(const wire::flow_key& key, const wire::shim& shim) const;
    bool vacate(const wire::flow_key& key);
    verdict on_syn(const tcp::segment& syn, const wire::frame_headers& headers, const packet::path& reply);
    verdict on_midstream(const tcp::segment& arrived, const wire::frame_headers& headers,
                         const packet::path& reply);
    std::optional<counter> reason_not_to_split(const packet::path& reply, const wire::shim& shim,
                                               bool has_cookie);
    // Null if there is no memory for the flow. `rule` must last as long as config() does.
    tcp::connection* split(const incoming& from, const intercept_rule& rule);
    tcp::connection* split_from_cookie(const incoming& from);

    context& ctx_;
    shared_state& shared_;
    std::vector<net::link> links_;
    std::array<uint16_t, 2> ports_;
    std::list<generation> generations_;  // the last is current
    std::shared_ptr<const rule_list> previous_rules_;
    std::shared_ptr<const rule_list> prepared_rules_;  // only for prepare()
    port_table current_ports_;
    split_record record_;
    orphan_table orphans_;
    next_hop_cache next_hops_{ctx_.tcp};
    idle_flows idle_flows_{ctx_};
    recent_set expected_resets_;  // see on_midstream
    recent_set bridged_syns_;
    recent_set bridged_flows_;
    recent_set one_way_servers_;
};

}  // namespace aceline::service
