// A strict stand-in for a NIC and its driver. The test fails if a rule of the driver is broken, or if a frame
// changes while the NIC may still read it. ethdev_calls.cc puts it behind DPDK's API.
#pragma once

#include <deque>
#include <map>
#include <optional>
#include <set>
#include <string>

#include "test/drivers/stand_in/families.h"

namespace aceline::stand_in {

class card;

// rte_malloc refuses a larger block, as it does one that no list of pages can hold.
extern size_t largest_block;

// One queue pair.
class card_queue {
public:
    card_queue(card& owner, uint16_t index) : owner_(owner), index_(index) {}

    uint16_t receive(std::span<rte_mbuf*> frames);
    uint16_t prepare(std::span<rte_mbuf*> frames) const;
    uint16_t transmit(std::span<rte_mbuf*> frames);
    void free_all();
    const card& owner() const { return owner_; }

    uint16_t ring_size = 0;
    std::deque<packet::buffer> arrived;
    uint64_t received = 0;

private:
    struct descriptor {
        rte_mbuf* part = nullptr;  // null for a context descriptor
        const uint8_t* address = nullptr;
        std::vector<uint8_t> bytes;
    };

    bool fits(const rte_mbuf& frame) const;
    void check(const rte_mbuf& frame) const;
    void hold(rte_mbuf& frame, bool with_context);
    void free_oldest();

    card& owner_;
    uint16_t index_;
    std::deque<descriptor> held_;
    size_t in_flight_ = 0;   // descriptors that the NIC has not reported as done
    size_t unreported_ = 0;  // of those, the ones after the last that asked for a report
};

class card {
public:
    explicit card(const family& of);
    card(const card&) = delete;
    card& operator=(const card&) = delete;
    ~card();

    static card& at(uint16_t port);
    static std::optional<uint16_t> port_named(std::string_view name);

    std::string address() const;
    // `link` carries plain wire frames.
    void plug(pipeline::port_queue& link, packet::pool& buffers);
    void raise(rte_eth_event_type event) const;
    void start();
    void stop();
    // Moves what has come from the wire to the queues.
    void take_arrivals();
    void send(const rte_mbuf& frame);

    const family& habits;
    const uint16_t port;
    wire::mac_address mac;
    std::optional<rte_eth_conf> configuration;
    std::vector<uint8_t> key;
    std::vector<uint16_t> table;
    std::deque<card_queue> queues;
    std::map<rte_eth_event_type, std::pair<rte_eth_dev_cb_fn, void*>> callbacks;
    bool promiscuous = false;
    bool all_multicast = false;
    std::vector<wire::mac_address> groups;
    std::set<uint16_t> vlans;
    bool pauses;
    bool link_up = true;
    bool hung = false;
    bool statistics_fail = false;
    uint64_t frames_sent = 0;
    uint64_t super_segments = 0;
    uint64_t times_full = 0;

private:
    bool passes_filters(const rte_mbuf& frame) const;
    uint16_t queue_for(rte_mbuf& frame) const;
    void describe(rte_mbuf& frame) const;

    pipeline::port_queue* link_ = nullptr;
    packet::pool* buffers_ = nullptr;
    std::optional<nic::model> engine_;  // for checksums and TSO
    std::vector<void*> queue_pointers_;
    std::vector<void*> no_callbacks_;
};

}  // namespace aceline::stand_in
