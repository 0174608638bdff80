#include "pipeline/handover.h"

#include <rte_mbuf.h>
#include <rte_ring.h>

#include <new>
#include <utility>

namespace aceline::pipeline {

// In ordinary memory, so that it needs neither a unique name nor a share of DPDK's.
handover_ring::handover_ring()
    : ring_(static_cast<rte_ring*>(
          std::aligned_alloc(RTE_CACHE_LINE_SIZE, rte_ring_get_memsize_elem(sizeof(handed_frame), slots)))) {
    if (ring_ == nullptr ||
        rte_ring_init(ring_.get(), "handover", slots, RING_F_SC_DEQ | RING_F_MP_RTS_ENQ) != 0) {
        throw std::bad_alloc();
    }
}

// Relaxed tail sync: a worker that is descheduled in here does not make the others spin until it is back.
size_t handover_ring::add(std::span<const handed_frame> frames) {
    return rte_ring_mp_rts_enqueue_burst_elem(ring_.get(), frames.data(), sizeof(handed_frame),
                                              static_cast<unsigned>(frames.size()), nullptr);
}

size_t handover_ring::take(std::span<handed_frame> frames) {
    return rte_ring_sc_dequeue_burst_elem(ring_.get(), frames.data(), sizeof(handed_frame),
                                          static_cast<unsigned>(frames.size()), nullptr);
}

bool handover_ring::empty() const {
    return rte_ring_empty(ring_.get()) != 0;
}

handover::handover(std::span<handover_ring> rings, unsigned index, wire::stray_legs* strays,
                   stage_counters& counts)
    : rings_(rings),
      place_{index, static_cast<unsigned>(rings.size()), strays},
      counts_(counts),
      batches_(rings.size()) {}

handover::~handover() {
    handed_frame left{};
    while (receive({&left, 1}) != 0) {
        rte_pktmbuf_free(left.frame);
    }
}

void handover::send(unsigned worker, const handed_frame& frame) {
    batch& waiting = batches_[worker];
    waiting.frames[waiting.size++] = frame;
    batched_ = true;
    if (waiting.size == waiting.frames.size()) {
        flush_to(worker);
    }
}

void handover::flush() {
    if (!std::exchange(batched_, false)) {
        return;
    }
    for (unsigned worker = 0; worker < place_.count; ++worker) {
        if (batches_[worker].size != 0) {
            flush_to(worker);
        }
    }
}

void handover::flush_to(unsigned worker) {
    batch& waiting = batches_[worker];
    const std::span frames(waiting.frames.data(), std::exchange(waiting.size, 0));
    const size_t added = rings_[worker].add(frames);
    counts_.pipeline.add(counter::handed_over, added);
    counts_.pipeline.add(counter::drop_handover_full, frames.size() - added);
    for (const handed_frame& refused : frames.subspan(added)) {
        rte_pktmbuf_free(refused.frame);
    }
}

}  // namespace aceline::pipeline
