#include "drivers/ethdev/packet_ring.h"

#include <linux/if_packet.h>
#include <sys/stat.h>

#include <atomic>
#include <fstream>
#include <stdexcept>
#include <string>
#include <utility>

namespace aceline::drivers {

packet_ring::packet_ring(int descriptor, size_t frame_size) : frame_size_(frame_size) {
    struct stat socket_file{};
    fstat(descriptor, &socket_file);
    const std::string name = "socket:[" + std::to_string(socket_file.st_ino) + "]";
    std::ifstream mappings("/proc/self/maps");
    for (std::string line; std::getline(mappings, line);) {
        if (line.ends_with(name)) {
            const uintptr_t from = std::stoul(line, nullptr, 16);
            const uintptr_t to = std::stoul(line.substr(line.find('-') + 1), nullptr, 16);
            // The receive ring comes first, and is as large.
            start_ = reinterpret_cast<uint8_t*>(from + (to - from) / 2);  // NOLINT(performance-no-int-to-ptr)
            slots_ = (to - from) / 2 / frame_size;
            return;
        }
    }
    throw std::runtime_error("cannot find the packet socket's ring in /proc/self/maps");
}

tpacket2_hdr& packet_ring::slot(size_t index) const {
    return *reinterpret_cast<tpacket2_hdr*>(start_ + index % slots_ * frame_size_);
}

bool packet_ring::waits(size_t index) const {
    return std::atomic_ref(slot(index).tp_status).load(std::memory_order_acquire) == TP_STATUS_SEND_REQUEST;
}

uint32_t packet_ring::skip_refused(instant now) {
    constexpr duration room_comes_within = 10ms;
    constexpr duration remembered = 1s;

    size_t ahead = 0;
    while (ahead < slots_ && (!waits(head_ + ahead) || waits(head_ + ahead + slots_ - 1))) {
        ++ahead;
    }
    if (ahead == slots_) {
        return 0;
    }
    head_ = (head_ + ahead) % slots_;
    if (ahead != 0 || refused_since_ == never) {
        refused_since_ = now;
    }
    // A stream of such frames must not hold up the others, so the next of that length gets no second try.
    const uint32_t length = slot(head_).tp_len;
    if (now >= hopeless_until_ || length < hopeless_length_) {
        if (now - refused_since_ < room_comes_within) {
            return 0;
        }
        hopeless_length_ = length;
    }
    hopeless_until_ = now + remembered;
    refused_since_ = never;
    // The driver sets PACKET_LOSS, so the kernel passes over a frame that is too long for its slot.
    return std::exchange(slot(head_).tp_len, INT32_MAX);
}

}  // namespace aceline::drivers
