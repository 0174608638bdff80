// ARP (RFC 826) and neighbour discovery (RFC 4861) as one kind of message, and the MLD that NDP needs.
#pragma once

#include <optional>

#include "net/icmp.h"
#include "net/routes.h"

namespace aceline::net {

struct discovery_message {
    wire::ip_address sender;  // unspecified in a probe for a duplicate address
    wire::mac_address sender_mac;
    wire::ip_address target;  // who is asked for, or in ARP also who is answered
    bool asks = false;
    bool overrides = true;  // may replace an address that is known
};

// Both are empty if the message is invalid.
std::optional<discovery_message> parse_arp(wire::bytes message);
std::optional<discovery_message> parse_ndp(const datagram& arrived);
// Either of the two, from any frame.
std::optional<discovery_message> parse_discovery(wire::bytes frame, const wire::frame_headers& headers);

// For valid ICMP.
bool is_ndp(const datagram& arrived);
bool is_listener_query(const datagram& arrived);

// All return null when the pool is empty.
packet::buffer build_solicitation(const next_hop& wanted, packet::pool& buffers);
packet::buffer build_answer(const interface& on, const discovery_message& question, packet::pool& buffers);
packet::buffer build_announcement(const interface& on, const wire::ip_address& own, packet::pool& buffers);
// Without it, a switch that snoops on MLD keeps the solicitations for `own` from us.
packet::buffer build_listener_report(const interface& on, const wire::ip_address& own, packet::pool& buffers);

}  // namespace aceline::net
