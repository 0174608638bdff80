#include "app/bench/ring_cable.h"

#include <rte_errno.h>
#include <rte_eth_ring.h>
#include <rte_ethdev.h>

#include <stdexcept>
#include <string>

namespace aceline::bench {

class ring_cable::ring_port final : public pipeline::port_queue {
public:
    ring_port(const std::string& name, rte_ring* incoming, rte_ring* outgoing, bool offload_checksums)
        : flags_(offload_checksums ? RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD : 0) {
        const int made = rte_eth_from_rings(name.c_str(), &incoming, 1, &outgoing, 1, rte_socket_id());
        if (made < 0) {
            throw std::runtime_error("cannot make a net_ring port: " + std::string(rte_strerror(rte_errno)));
        }
        id_ = static_cast<uint16_t>(made);
    }

    size_t receive(std::span<rte_mbuf*> frames) override {
        return rte_eth_rx_burst(id_, 0, frames.data(), static_cast<uint16_t>(frames.size()));
    }
    // The sender sets the receiver's flags, while the mbuf is still in its cache.
    size_t transmit(std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* frame : frames) {
            frame->ol_flags = (frame->ol_flags & (RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL)) | flags_;
        }
        return rte_eth_tx_burst(id_, 0, frames.data(), static_cast<uint16_t>(frames.size()));
    }

    void start(rte_mempool* pool) {
        const rte_eth_conf defaults{};
        if (rte_eth_dev_configure(id_, 1, 1, &defaults) != 0 ||
            rte_eth_rx_queue_setup(id_, 0, 0, SOCKET_ID_ANY, nullptr, pool) != 0 ||
            rte_eth_tx_queue_setup(id_, 0, 0, SOCKET_ID_ANY, nullptr) != 0 || rte_eth_dev_start(id_) != 0) {
            throw std::runtime_error("cannot start a net_ring port");
        }
    }
    ~ring_port() override {
        rte_eth_dev_stop(id_);
        rte_eth_dev_close(id_);
    }

private:
    uint16_t id_ = 0;
    uint64_t flags_;
};

ring_cable::ring_cable(uint8_t number, packet::pool& buffers, bool offload_checksums)
    : number_(number), offload_checksums_(offload_checksums) {
    constexpr unsigned descriptors = 1024;
    const auto name = [number](size_t side) { return "bench" + std::to_string(size_t{number} * 2 + side); };
    for (size_t side = 0; side < 2; ++side) {
        rings_[side] =
            rte_ring_create(name(side).c_str(), descriptors, SOCKET_ID_ANY, RING_F_SP_ENQ | RING_F_SC_DEQ);
        if (rings_[side] == nullptr) {
            throw std::runtime_error("cannot make a ring: " + std::string(rte_strerror(rte_errno)));
        }
    }
    for (size_t side = 0; side < 2; ++side) {
        ports_[side] =
            std::make_unique<ring_port>(name(side), rings_[side], rings_[1 - side], offload_checksums);
        ports_[side]->start(buffers.raw());
    }
}

ring_cable::~ring_cable() {
    ports_ = {};
    for (rte_ring* ring : rings_) {
        for (void* frame = nullptr; rte_ring_dequeue(ring, &frame) == 0;) {
            rte_pktmbuf_free(static_cast<rte_mbuf*>(frame));
        }
        rte_ring_free(ring);
    }
}

pipeline::port_attachment ring_cable::end(size_t side) const {
    return {ports_[side].get(),
            {{2, 0, 0, 0, number_, static_cast<uint8_t>(side)}},
            {.max_buffers = 16, .ipv4_checksum = offload_checksums_, .tcp_checksum = offload_checksums_}};
}

}  // namespace aceline::bench
