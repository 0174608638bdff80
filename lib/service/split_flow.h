// A flow of inline mode: two legs, each of which stands in for the end that is behind the other.
#pragma once

#include <typeinfo>

#include "service/inline_mode.h"
#include "service/relay.h"
#include "wire/frame.h"

namespace aceline::service {

class split_flow final : public relay {
public:
    split_flow(inline_mode::generation& from, const tcp::profile& client_profile,
               const tcp::profile& server_profile);
    ~split_flow();
    void destroy() override { ctx().tcp.memory().destroy(this); }

    // Null if something else owns the leg.
    static split_flow* of(const tcp::connection& leg) {
        tcp::application& owner = leg.owner();
        return typeid(owner) == typeid(split_flow) ? static_cast<split_flow*>(&owner) : nullptr;
    }

    // Holds the client's SYN and dials the server. Returns the client's leg.
    tcp::connection& open(const incoming& from);

    // Every segment for one of the legs is shown to this. If it is false, inspect() must see the segment too.
    bool is_routine(const tcp::connection& leg, const tcp::segment& arrived,
                    const wire::frame_headers& headers) {
        return leg.state() != tcp::state::syn_held && !arrived.opens() && !owes_answer(opposite(leg)) &&
               !leg.is_probe(arrived) && mirrors(opposite(leg).route(), headers);
    }
    enum class action : uint8_t { deliver_to_leg, discard, bridge_it, bridge_stranger, open_anew };
    // For a segment with a good checksum. With `open_anew` it is a SYN, and the leg has left the table.
    action inspect(tcp::connection& leg, const tcp::segment& arrived, const wire::frame_headers& headers);

    // A new connection needs the addresses and ports of `leg`, and our other leg has closed. False if `leg`
    // must first deliver data that we have acknowledged.
    bool vacate(tcp::connection& leg);
    // Since either end was last heard from.
    duration idle_time() const;
    void evict();
    // `frame` is an ICMP error that has ended our attempt to reach the server.
    void relay_dial_error(const rte_mbuf& frame);

    void on_established(tcp::connection& leg) override;
    void on_timeout(tcp::connection& leg) override;
    void on_closed(tcp::connection& leg, tcp::close_reason reason) override;

    void persist(tcp::snapshot& ar) override;

private:
    inline_mode::generation& generation() const { return static_cast<inline_mode::generation&>(began_at()); }
    inline_mode& mode() const { return generation().mode; }
    static bool mirrors(const packet::path& route, const wire::frame_headers& headers) {
        const wire::ethernet_header& ethernet = headers.ethernet;
        const wire::ip_header& ip = headers.ip;
        return route.local_mac == ethernet.source && route.remote_mac == ethernet.destination &&
               route.prefix.is(ethernet.vlan, headers.shim) && route.dscp == ip.dscp &&
               route.hop_limit == ip.hop_limit && route.flow_label == ip.flow_label &&
               route.may_fragment == ip.may_fragment;
    }
    // Whether the end behind `leg` has sent a probe that we have yet to answer.
    bool& owes_answer(const tcp::connection& leg) { return owes_answer_[&leg == &server() ? 1 : 0]; }

    bool is_superseded(tcp::connection& leg, const tcp::segment& syn);
    void yield_to_bypass(const tcp::segment& arrived);
    void mirror_headers(tcp::connection& leg, const wire::frame_headers& headers);
    bool set_prefix(tcp::connection& leg, const wire::vlan_tags& vlan, const wire::shim& shim);
    void redirect(tcp::connection& leg, const wire::mac_address& next_hop);
    void record();
    void write_record();
    void leave_record();

    split_entry& slot_;
    uint16_t server_port_ = 0;
    uint8_t legs_closed_ = 0;
    bool recorded_ = false;
    bool reset_by_us_ = false;
    bool peer_unresponsive_ = false;
    std::array<bool, 2> owes_answer_{};
};

}  // namespace aceline::service
