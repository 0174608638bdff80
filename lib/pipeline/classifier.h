// Parses each frame of a burst and decides where it goes: to TCP, the IP layer, the bridge or nowhere.
#pragma once

#include "pipeline/delivery.h"

namespace aceline::pipeline {

// Headers with TCP options reach into a second cache line. We will write our own over them.
inline void prefetch_headers(const rte_mbuf& frame) {
    prefetch_to_write(packet::data_of(frame));
    prefetch_to_write(packet::data_of(frame) + RTE_CACHE_LINE_SIZE);
}

class classifier {
public:
    explicit classifier(const context& parts) : parts_(parts), delivery_(parts) {}

    // Owns the frames, at most burst_size, and takes them through every stage up to the services.
    void receive(const ingress_port& port, frame_span frames);

private:
    void classify(const ingress_port& port, rte_mbuf* frame);
    void on_tcp(const ingress_port& port, rte_mbuf* frame, const wire::ethernet_header& ethernet,
                const wire::ip_header& ip);
    void on_other(const ingress_port& port, rte_mbuf* frame, bool icmp);
    bool took_tcp_error(const ingress_port& port, rte_mbuf* frame);
    void tell_other_workers(uint16_t port, const rte_mbuf& frame);
    template <class Counter>
    void reject(const ingress_port& port, rte_mbuf* frame, counters<Counter>& counts, Counter why);

    context parts_;
    delivery delivery_;
};

}  // namespace aceline::pipeline
