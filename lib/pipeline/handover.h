// Rings that take a frame to the worker that owns its flow, where the NIC has steered it elsewhere.
#pragma once

#include <array>
#include <cstdlib>
#include <memory>
#include <vector>

#include "pipeline/burst.h"
#include "pipeline/counters.h"
#include "wire/rss.h"

struct rte_ring;

namespace aceline::pipeline {

struct handed_frame {
    enum class kind : uint8_t {
        received,          // to be treated as if it had come from the port
        overheard,         // a copy of ARP or NDP that another worker has dealt with
        steered_fragment,  // see fragment_input
    };

    rte_mbuf* frame;
    uint16_t port;
    kind what;
};

// One worker's inbox. Any worker may add to it; only its owner takes from it.
class handover_ring {
public:
    static constexpr uint32_t slots = 2048;

    handover_ring();

    // Both return how many frames they moved.
    size_t add(std::span<const handed_frame> frames);
    size_t take(std::span<handed_frame> frames);
    bool empty() const;

private:
    struct free_ring {
        void operator()(rte_ring* ring) const { std::free(ring); }
    };

    std::unique_ptr<rte_ring, free_ring> ring_;
};

// One worker's end of the rings. It sends in batches, since each use of a ring moves cache lines between
// cores.
class handover {
public:
    handover(std::span<handover_ring> rings, unsigned index, wire::stray_legs* strays,
             stage_counters& counts);
    handover(const handover&) = delete;
    handover& operator=(const handover&) = delete;
    ~handover();

    wire::worker_place place() const { return place_; }

    void send(unsigned worker, const handed_frame& frame);
    // True if another worker owns the flow, and has been sent the frame.
    bool send_to_owner(const wire::flow_key& key, rte_mbuf* frame, uint16_t port) {
        const unsigned owner = place_.owner_of(key);
        if (owner != place_.index) {
            send(owner, {frame, port, handed_frame::kind::received});
        }
        return owner != place_.index;
    }
    void flush();

    size_t receive(std::span<handed_frame> frames) { return rings_[place_.index].take(frames); }
    bool has_arrivals() const { return !rings_[place_.index].empty(); }

private:
    struct batch {
        std::array<handed_frame, burst_size> frames;
        size_t size = 0;
    };

    void flush_to(unsigned worker);

    std::span<handover_ring> rings_;
    wire::worker_place place_;
    stage_counters& counts_;
    std::vector<batch> batches_;
    bool batched_ = false;
};

}  // namespace aceline::pipeline
