// Sources that ignore congestion, through one or more workers' egress stages, on virtual time.
#pragma once

#include <gtest/gtest.h>

#include <functional>
#include <map>

#include "test/aqm/frames.h"

namespace aceline::aqm::test {

struct source {
    frame_plan plan;
    bit_rate rate;
    size_t worker = 0;
    origin from = origin::forwarded;
    instant next{};
};

struct delivery {
    uint64_t packets = 0;
    uint64_t bytes = 0;
    uint64_t ce = 0;
    uint64_t ect1 = 0;
    uint64_t last_number = 0;
    duration worst_delay{};

    double megabits_in(duration span) const { return static_cast<double>(bytes) * 8e-6 / to_seconds(span); }
};

// What a frame was when it was queued. It travels in the frame's headroom.
struct label {
    frame_plan plan;
    uint64_t number;
    instant queued_at;
};

inline packet::pool& test_pool() {
    static auto* const buffers = new packet::pool({.buffers = 32767});
    return *buffers;
}

class link_rig {
public:
    explicit link_rig(const settings& config, size_t worker_count = 1, uint64_t seed = 1,
                      const circuit_source& circuits = {}) {
        EXPECT_TRUE(objections_to(config).empty()) << objections_to(config).front().reason;
        const auto budget = make_shared_budget();
        for (size_t i = 0; i < worker_count; ++i) {
            workers.emplace_back(prepare_egress(config, *budget, circuits), budget, seed + i);
        }
    }
    ~link_rig() {
        workers.clear();
        EXPECT_EQ(test_pool().in_use(), 0);
    }

    void send(const frame_plan& plan, size_t worker = 0, origin from = origin::forwarded,
              wire::bytes payload = {}) {
        packet::buffer frame = make_frame(test_pool(), plan, payload);
        wire::store_raw(static_cast<uint8_t*>(frame->buf_addr), label{plan, ++offered, now});
        workers[worker].enqueue(std::move(frame), plan.flow, now, from);
    }

    void run(duration span) {
        const instant end = now + span;
        while (now < end) {
            instant next = end;
            for (source& each : sources) {
                for (each.next = std::max(each.next, now - poll_period); each.next <= now;
                     each.next += each.rate.time_for(each.plan.length)) {
                    if (each.from == origin::forwarded ||
                        workers[each.worker].room_for({each.plan.destination, each.plan.destination}) != 0) {
                        send(each.plan, each.worker, each.from);
                    }
                }
                next = std::min(next, each.next);
            }
            for (egress& worker : workers) {
                collect(worker);
                next = std::min({next, worker.next_departure(), worker.next_upkeep()});
            }
            now = std::max(next, now + poll_period);
        }
    }

    // What is delivered in `span`, once `warm_up` has passed.
    void measure(duration warm_up, duration span) {
        run(warm_up);
        flows.clear();
        run(span);
    }

    uint64_t counter(std::string_view name) const {
        egress_report sum;
        for (const egress& worker : workers) {
            sum += worker.report();
        }
        return sum.value(name);
    }

    std::vector<egress> workers;
    std::vector<source> sources;
    std::map<uint32_t, delivery> flows;
    std::function<void(const label&, const wire::ip_header&, wire::bytes)> on_delivery;
    instant now{1h};
    duration poll_period = 1ns;
    size_t frames_per_poll = 32;
    uint64_t offered = 0;
    bool checks_order = true;

private:
    void collect(egress& worker) {
        std::array<rte_mbuf*, 32> out{};
        const size_t count = worker.dequeue(std::span(out).first(frames_per_poll), now);
        for (rte_mbuf* frame : std::span(out).first(count)) {
            receive(*packet::buffer(frame));
        }
    }

    // Whatever the test, flows stay in order and IPv4 checksums stay valid.
    void receive(const rte_mbuf& frame) {
        const auto sent = wire::load_raw<label>(static_cast<const uint8_t*>(frame.buf_addr));
        const wire::bytes packet = packet::first_bytes(frame).subspan(sent.plan.vlan != 0 ? 18 : 14);
        wire::ip_header ip;
        ASSERT_EQ(wire::parse_ip(wire::ether_type_for(sent.plan.destination), packet, ip),
                  wire::parse_status::ok);
        ASSERT_TRUE(!ip.source.is_v4() || wire::ipv4_checksum_valid(packet.data(), ip.header_length));
        delivery& flow = flows[sent.plan.flow];
        ASSERT_TRUE(std::exchange(flow.last_number, sent.number) < sent.number || !checks_order);
        ++flow.packets;
        flow.bytes += frame.pkt_len;
        flow.ce += ip.ecn == ecn_codepoint::ce ? 1 : 0;
        flow.ect1 += ip.ecn == ecn_codepoint::ect1 ? 1 : 0;
        flow.worst_delay = std::max(flow.worst_delay, now - sent.queued_at);
        if (on_delivery) {
            on_delivery(sent, ip, packet.subspan(ip.header_length));
        }
    }
};

}  // namespace aceline::aqm::test
