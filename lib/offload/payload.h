// The payload of received frames, which may span a chain of mbufs.
#pragma once

#include <algorithm>
#include <array>

#include "packet/slice.h"

namespace aceline::offload {

// Calls visit(mbuf, bytes) for each mbuf that holds some of this range, which must lie within the frame.
template <class Visitor>
void for_each_part(const rte_mbuf& frame, uint32_t offset, uint32_t length, Visitor visit) {
    for (const rte_mbuf* part = &frame; length != 0; part = part->next) {
        const uint32_t skipped = std::min<uint32_t>(offset, part->data_len);
        const uint32_t size = std::min(part->data_len - skipped, length);
        if (size != 0) {
            visit(*part, packet::first_bytes(*part).subspan(skipped, size));
        }
        offset -= skipped;
        length -= size;
    }
}

inline uint16_t sum_of_range(const rte_mbuf& frame, uint32_t offset, uint32_t length) {
    wire::checksum sum;
    size_t done = 0;
    for_each_part(frame, offset, length, [&](const rte_mbuf&, wire::bytes part) {
        sum.add_part(wire::sum_of(part), done);
        done += part.size();
    });
    return sum.folded();
}

// Gathers the payload of the frames that make one segment, without copying it.
class payload_list {
public:
    static constexpr size_t capacity = 256;

    size_t size() const { return size_; }
    bool has_room_for(const rte_mbuf& frame) const { return size_ + frame.nb_segs <= capacity; }
    std::span<packet::slice> slices() { return {slices_.data(), size_}; }

    // Takes the frame apart: mbufs that hold some of the range become slices, and the others are freed.
    // `offset` is within the first mbuf or at its end.
    void take(rte_mbuf* frame, uint32_t offset, uint32_t length) {
        for (uint16_t left = frame->nb_segs; left != 0; --left, offset = 0) {
            rte_mbuf* next = left > 1 ? frame->next : nullptr;  // `next` is in a cache line of its own
            const auto size = static_cast<uint16_t>(std::min(frame->data_len - offset, length));
            if (size != 0) {
                slices_[size_++] = packet::slice(frame, packet::data_of(*frame) + offset, size);
            } else {
                rte_pktmbuf_free_seg(frame);
            }
            length -= size;
            frame = next;
        }
    }

    // The sum of the slices from `first` on, each of which remembers its own for when it is sent.
    uint16_t sum_from(size_t first) {
        wire::checksum sum;
        size_t done = 0;
        for (packet::slice& part : slices().subspan(first)) {
            const uint16_t own = wire::sum_of(part.bytes());
            part.remember_sum(own);
            sum.add_part(own, done);
            done += part.size();
        }
        return sum.folded();
    }

    void truncate(size_t size) {
        for (packet::slice& part : slices().subspan(size)) {
            part.reset();
        }
        size_ = size;
    }

private:
    std::array<packet::slice, capacity> slices_;
    size_t size_ = 0;
};

}  // namespace aceline::offload
