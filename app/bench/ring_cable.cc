#include "app/bench/ring_cable.h"

#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>

#include <stdexcept>
#include <string>

#include "packet/buffer.h"
#include "wire/ip.h"
#include "wire/rss.h"

namespace aceline::bench {
namespace {

uint16_t queue_for(const rte_mbuf& frame, uint16_t queues) {
    constexpr size_t ip_offset = wire::ethernet_header::untagged_length;
    const wire::bytes bytes = packet::first_bytes(frame);
    wire::ip_header ip;
    if (wire::load16(&bytes[ip_offset - 2]) != wire::ether_type::ipv4 ||
        wire::parse_ipv4(bytes.subspan(ip_offset), ip) != wire::parse_status::ok ||
        ip.protocol != wire::ip_protocol::tcp) {
        return 0;
    }
    const uint8_t* ports = &bytes[ip_offset + ip.header_length];
    return static_cast<uint16_t>(wire::worker_place{.count = queues}.steered_to(
        {ip.destination, ip.source, wire::load16(ports + 2), wire::load16(ports)}));
}

uint16_t start_ring_device(const std::string& name, const std::vector<rte_ring*>& incoming,
                           const std::vector<rte_ring*>& outgoing, rte_mempool* pool) {
    const auto queues = static_cast<uint16_t>(incoming.size());
    const int made =
        rte_eth_from_rings(name.c_str(), incoming.data(), queues, outgoing.data(), queues, rte_socket_id());
    if (made < 0) {
        throw std::runtime_error("cannot make a net_ring port: " + std::string(rte_strerror(rte_errno)));
    }
    const auto id = static_cast<uint16_t>(made);
    const rte_eth_conf defaults{};
    bool good = rte_eth_dev_configure(id, queues, queues, &defaults) == 0;
    for (uint16_t queue = 0; good && queue < queues; ++queue) {
        good = rte_eth_rx_queue_setup(id, queue, 0, SOCKET_ID_ANY, nullptr, pool) == 0 &&
               rte_eth_tx_queue_setup(id, queue, 0, SOCKET_ID_ANY, nullptr) == 0;
    }
    if (!good || rte_eth_dev_start(id) != 0) {
        throw std::runtime_error("cannot start a net_ring port");
    }
    return id;
}

}  // namespace

// Serves `count` queues of a device, from `first`.
class ring_cable::ring_end final : public pipeline::port_queue {
public:
    ring_end(uint16_t device, uint16_t first, uint16_t count, bool offload_checksums)
        : device_(device),
          next_(first),
          count_(count),
          flags_(offload_checksums ? RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD : 0) {}

    size_t receive(std::span<rte_mbuf*> frames) override {
        size_t got = 0;
        for (uint16_t tried = 0; tried < count_ && got == 0; ++tried) {
            next_ = count_ == 1 ? next_ : static_cast<uint16_t>((next_ + 1) % count_);
            got = rte_eth_rx_burst(device_, next_, frames.data(), static_cast<uint16_t>(frames.size()));
        }
        return got;
    }
    // The sender sets the receiver's flags, while the mbuf is still in its cache.
    size_t transmit(std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* frame : frames) {
            frame->ol_flags = (frame->ol_flags & (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL)) | flags_;
        }
        if (count_ == 1) {
            return rte_eth_tx_burst(device_, next_, frames.data(), static_cast<uint16_t>(frames.size()));
        }
        size_t sent = 0;
        while (sent < frames.size() &&
               rte_eth_tx_burst(device_, queue_for(*frames[sent], count_), &frames[sent], 1) == 1) {
            ++sent;
        }
        return sent;
    }

private:
    uint16_t device_;
    uint16_t next_;
    uint16_t count_;
    uint64_t flags_;
};

ring_cable::ring_cable(uint8_t number, packet::pool& buffers, bool offload_checksums, uint16_t queues)
    : number_(number), offload_checksums_(offload_checksums) {
    constexpr unsigned descriptors = 1024;
    const auto name = [number](size_t side) { return "bench" + std::to_string(size_t{number} * 2 + side); };
    for (size_t i = 0; i < size_t{2} * queues; ++i) {
        rte_ring* ring = rte_ring_create((name(i % 2) + '_' + std::to_string(i / 2)).c_str(), descriptors,
                                         SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
        if (ring == nullptr) {
            throw std::runtime_error("cannot make a ring: " + std::string(rte_strerror(rte_errno)));
        }
        rings_[i % 2].push_back(ring);
    }
    for (size_t side = 0; side < 2; ++side) {
        devices_.push_back(start_ring_device(name(side), rings_[side], rings_[1 - side], buffers.raw()));
    }
    queues_[0].push_back(std::make_unique<ring_end>(devices_[0], 0, queues, offload_checksums));
    for (uint16_t queue = 0; queue < queues; ++queue) {
        queues_[1].push_back(std::make_unique<ring_end>(devices_[1], queue, 1, offload_checksums));
    }
}

ring_cable::~ring_cable() {
    for (const uint16_t device : devices_) {
        rte_eth_dev_stop(device);
        rte_eth_dev_close(device);
    }
    for (const std::vector<rte_ring*>& one_way : rings_) {
        for (rte_ring* ring : one_way) {
            for (void* frame = nullptr; rte_ring_dequeue(ring, &frame) == 0;) {
                rte_pktmbuf_free(static_cast<rte_mbuf*>(frame));
            }
            rte_ring_free(ring);
        }
    }
}

pipeline::port_attachment ring_cable::end(size_t side, size_t queue) const {
    return {queues_[side].at(queue).get(),
            {{2, 0, 0, 0, number_, static_cast<uint8_t>(side)}},
            {.max_buffers = 16, .ipv4_checksum = offload_checksums_, .tcp_checksum = offload_checksums_}};
}

}  // namespace aceline::bench
