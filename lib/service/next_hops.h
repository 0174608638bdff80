// What inline mode has seen of the MAC addresses around it. A leg normally sends to the address that the
// other end's frames name. It asks here when that fails, since an end whose data we have acknowledged may
// never send another frame.
#pragma once

#include <optional>
#include <vector>

#include "packet/path.h"
#include "tcp/stack.h"

namespace aceline::service {

class next_hop_cache {
public:
    explicit next_hop_cache(const tcp::stack& tcp) : tcp_(tcp) {}

    // From ARP or NDP in transit. True if it is news.
    bool on_announcement(wire::zone_id zone, const wire::ip_address& address, const wire::mac_address& mac);
    // A flow reaches its remote address by this path.
    void on_path(const packet::path& route);
    // A flow's frames came from `before`, and now come from `after`.
    void on_replaced(wire::zone_id zone, const wire::mac_address& before, const wire::mac_address& after);

    // The latest that is known of the path's next hop, which may be the address that it has.
    wire::mac_address next_hop_for(const packet::path& route) const;

private:
    // Direct-mapped by a keyed hash, so a new entry evicts whichever had its slot.
    class table {
    public:
        void set(uint32_t hash, const wire::mac_address& mac, instant now) {
            slots_[hash % size] = {now, hash, mac};
        }
        std::optional<wire::mac_address> find(uint32_t hash, instant not_before) const {
            const slot& found = slots_[hash % size];
            return found.hash == hash && found.learnt > not_before ? std::optional(found.mac) : std::nullopt;
        }

    private:
        struct slot {
            instant learnt = instant::min();
            uint32_t hash = 0;
            wire::mac_address mac;
        };
        static constexpr size_t size = 2048;
        std::vector<slot> slots_ = std::vector<slot>(size);
    };

    uint32_t hash_of(wire::zone_id zone, const wire::ip_address& address) const {
        return tcp_.hash_of({.remote_address = address, .zone = zone});
    }
    uint32_t hash_of(wire::zone_id zone, const wire::mac_address& mac) const;

    const tcp::stack& tcp_;
    table neighbours_;    // by the IP address that ARP or NDP gave
    table paths_;         // by a flow's remote address, which may be behind a router
    table replacements_;  // by the former MAC address
};

}  // namespace aceline::service
