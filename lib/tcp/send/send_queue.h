// Payload that is yet to be sent, and how it is cut into segments.
#pragma once

#include "base/ring_queue.h"
#include "packet/pool.h"
#include "packet/slice.h"
#include "tcp/snapshot.h"

namespace aceline::tcp {

// Copies `more` onto the end of `tail` if both fit in `limit` bytes, so that small segments do not hold a
// buffer each.
inline bool compact(packet::slice& tail, const packet::slice& more, uint32_t limit) {
    if (uint32_t{tail.size()} + more.size() > limit || !tail.exclusive() || tail.room_after() < more.size()) {
        return false;
    }
    tail.append(more.bytes());
    return true;
}

// An empty slice at the start of a fresh buffer; without an owner if the pool is empty.
packet::slice blank_slice(packet::pool& buffers);

class send_queue {
public:
    explicit send_queue(block_pool& memory) : slices_(memory) {}

    bool empty() const { return bytes_ == 0; }
    uint32_t bytes() const { return bytes_; }
    uint32_t buffers() const { return buffers_; }

    // Returns the bytes that were copied.
    uint32_t push(packet::slice&& payload, uint32_t compact_up_to) {
        const uint32_t size = payload.size();
        bytes_ += size;
        if (size == 0 || (!slices_.empty() && compact(slices_.back(), payload, compact_up_to))) {
            return size;
        }
        buffers_ += payload.owner() != nullptr ? 1 : 0;
        slices_.emplace_back(std::move(payload));
        return 0;
    }

    // The size of the next segment. A slice that half fills one goes as it is, which saves a copy.
    uint32_t next_size(uint32_t limit) const {
        const uint32_t first = slices_.front().size();
        return first >= limit / 2 || first == bytes_ ? std::min(first, limit) : gathered_size(limit);
    }
    bool must_copy_for(uint32_t size) const { return size > slices_.front().size(); }
    // Shorter than `size` only if a copy was needed and the pool is empty.
    packet::slice take(uint32_t size, packet::pool& buffers) {
        return size == slices_.front().size() ? take_front() : cut(size, buffers);
    }

    void prefetch_front() const {
        if (!slices_.empty()) {
            prefetch_to_write(&slices_.front());
        }
    }
    void prefetch_payload() const {
        if (!slices_.empty()) {
            slices_.front().prefetch_for_sending();
        }
    }

    void clear() {
        slices_.clear();
        bytes_ = buffers_ = 0;
    }

    void persist(snapshot& ar, packet::pool& buffers);

private:
    packet::slice take_front() {
        packet::slice first = std::move(slices_.front());
        slices_.pop_front();
        bytes_ -= first.size();
        buffers_ -= first.owner() != nullptr ? 1 : 0;
        return first;
    }
    uint32_t gathered_size(uint32_t limit) const;
    packet::slice cut(uint32_t size, packet::pool& buffers);
    packet::slice take_at_most(uint32_t size);

    [[no_unique_address]] ring_queue<packet::slice> slices_;
    uint32_t bytes_ = 0;
    uint32_t buffers_ = 0;
};

}  // namespace aceline::tcp
