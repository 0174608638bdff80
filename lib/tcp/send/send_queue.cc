#include "tcp/send/send_queue.h"

namespace aceline::tcp {

packet::slice blank_slice(packet::pool& buffers) {
    rte_mbuf* fresh = buffers.allocate().release();
    return fresh == nullptr ? packet::slice{} : packet::slice{fresh, packet::data_of(*fresh), 0};
}

// A slice that could go whole is never split to fill a segment: its remainder would split the next one, and
// the whole stream would be copied.
uint32_t send_queue::gathered_size(uint32_t limit) const {
    uint32_t size = 0;
    for (uint32_t position = slices_.head(); position != slices_.tail(); ++position) {
        const uint32_t next = slices_.at(position).size();
        if (size + next > limit) {
            return next > limit ? limit : size;
        }
        size += next;
    }
    return size;
}

packet::slice send_queue::take_at_most(uint32_t size) {
    packet::slice& first = slices_.front();
    if (size >= first.size()) {
        return take_front();
    }
    packet::slice part = first.share(0, size);
    first.drop_front(size);
    bytes_ -= size;
    return part;
}

packet::slice send_queue::cut(uint32_t size, packet::pool& buffers) {
    packet::slice gathered = must_copy_for(size) ? blank_slice(buffers) : packet::slice{};
    if (gathered.owner() == nullptr) {
        return take_at_most(size);
    }
    size = std::min(size, gathered.room_after());
    while (gathered.size() < size) {
        gathered.append(take_at_most(size - gathered.size()).bytes());
    }
    return gathered;
}

}  // namespace aceline::tcp
