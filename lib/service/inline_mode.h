// Inline mode: which TCP in transit is split, and every reason to leave it alone.
#pragma once

#include <list>

#include "service/orphans.h"
#include "service/shared_state.h"
#include "service/verdict.h"

namespace aceline::service {

class inline_mode {
public:
    // The settings between two reloads.
    struct generation : origin {
        inline_mode& mode;
        inline_settings config;
    };

    inline_mode(context& ctx, const inline_settings& config, const shared_state& shared,
                std::vector<net::link> links);
    // The ports must be as they were.
    void reconfigure(const inline_settings& config);

    // False only if a TCP packet with this key can neither begin nor belong to a split flow.
    bool may_be_split(const wire::flow_key& key) const;
    // A valid segment in transit, owned by this worker, of no connection. `reply` leads back to its sender.
    verdict on_unmatched(const tcp::segment& arrived, const packet::path& reply);
    size_t orphan_count() const { return orphans_.size(); }

    // For the flows.
    uint32_t side_of(uint16_t port) const { return port == ports_[0] ? 0 : 1; }
    uint16_t other_port(uint16_t port) const { return ports_[1 - side_of(port)]; }
    uint16_t mtu_of(uint16_t port) const { return links_[port].mtu; }
    split_record& record() { return record_; }
    orphan_table& orphans() { return orphans_; }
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

    void adopt_leftovers(const shared_state& shared);
    verdict on_syn(const tcp::segment& syn, const packet::path& reply);
    verdict on_midstream(const tcp::segment& arrived, const packet::path& reply);
    std::optional<counter> reason_not_to_split(const wire::flow_key& key);
    tcp::connection& split(const incoming& from);

    context& ctx_;
    std::vector<net::link> links_;
    std::array<uint16_t, 2> ports_;
    std::list<generation> generations_;  // the last is current
    // Every rule since the start: the worker that receives a segment cannot know what its owner still splits.
    std::vector<intercept_rule> rules_ever_;
    split_record record_;
    orphan_table orphans_;
    recent_set bridged_syns_;
    recent_set bridged_flows_;
    recent_set one_way_servers_;
};

}  // namespace aceline::service
