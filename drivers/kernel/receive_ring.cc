#include "drivers/kernel/receive_ring.h"

#include <linux/if_packet.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <system_error>

#include "drivers/kernel/cutter.h"
#include "wire/frame.h"
#include "wire/tcp.h"

namespace aceline::drivers {
namespace {

constexpr uint32_t slot_size = 2048;
constexpr uint32_t slots_per_block = 32;  // a whole number of pages of any size
constexpr uint32_t longest_frame = UINT16_MAX + 128;
constexpr uint32_t longest_chain = 128;
// More would leave the cache before it is sent on.
constexpr size_t buffers_per_burst = 256;

uint8_t* map_ring(int socket, uint32_t slots) {
    const int version = TPACKET_V2;
    const int queue_long_frames = 1;
    const tpacket_req ring{slot_size * slots_per_block, slots / slots_per_block, slot_size, slots};
    void* memory = MAP_FAILED;
    if (setsockopt(socket, SOL_PACKET, PACKET_VERSION, &version, sizeof version) == 0 &&
        setsockopt(socket, SOL_PACKET, PACKET_COPY_THRESH, &queue_long_frames, sizeof(int)) == 0 &&
        setsockopt(socket, SOL_PACKET, PACKET_RX_RING, &ring, sizeof ring) == 0) {
        memory = mmap(nullptr, size_t{slots} * slot_size, PROT_READ | PROT_WRITE, MAP_SHARED, socket, 0);
    }
    if (memory == MAP_FAILED) {
        throw std::system_error(errno, std::generic_category(), "cannot make a receive ring");
    }
    return static_cast<uint8_t*>(memory);
}

// Where the payload begins, if the frame is TCP straight over IP and the virtio header is about that TCP.
std::optional<uint32_t> tcp_payload_offset(wire::bytes start, const virtio_header& virtio) {
    const wire::frame_headers headers = wire::parse_frame(start);
    const uint32_t tcp = headers.transport_offset();
    if (!headers.is_tcp() || headers.ip.fragment || tcp + wire::tcp_base_length > start.size() ||
        (virtio.is_unfinished() && virtio.checksum_start != tcp)) {
        return std::nullopt;
    }
    return tcp + (start[tcp + 12] >> 4U) * 4U;
}

void insert_tag(rte_mbuf& frame, uint32_t tag) {
    constexpr size_t addresses = 2 * sizeof(wire::mac_address);
    if (tag != 0) {
        rte_pktmbuf_prepend(&frame, sizeof tag);  // a new mbuf has its headroom
        uint8_t* start = packet::data_of(frame);
        std::memmove(start, start + sizeof tag, addresses);
        wire::store32(start + addresses, tag);
    }
}

}  // namespace

receive_ring::receive_ring(int socket, uint32_t slots, rte_mempool* pool, queue_counts& counts)
    : socket_(socket),
      slots_(RTE_ALIGN_CEIL(slots, slots_per_block)),
      ring_(map_ring(socket, slots_)),
      pool_(pool),
      data_room_(rte_pktmbuf_data_room_size(pool) - RTE_PKTMBUF_HEADROOM),
      counts_(counts),
      whole_(longest_frame) {}

receive_ring::~receive_ring() {
    munmap(ring_, size_t{slots_} * slot_size);
}

size_t receive_ring::receive(std::span<rte_mbuf*> frames) {
    size_t count = 0;
    for (size_t steps = 0, buffers = 0; steps < frames.size() && buffers < buffers_per_burst; ++steps) {
        if (!cut_.empty()) [[unlikely]] {
            frames[count++] = cut_.front().release();
            cut_.pop_front();
            continue;
        }
        auto& slot = *reinterpret_cast<tpacket2_hdr*>(ring_ + size_t{next_} * slot_size);
        const std::atomic_ref status(slot.tp_status);
        if ((status.load(std::memory_order_acquire) & TP_STATUS_USER) == 0) {
            break;
        }
        const arrival frame = describe(slot);
        const auto* from = reinterpret_cast<const uint8_t*>(&slot) + TPACKET_ALIGN(sizeof slot);
        if (wire::load_raw<sockaddr_ll>(from).sll_pkttype == PACKET_OUTGOING) [[unlikely]] {
            discard(frame);
        } else if (rte_mbuf* taken = take(frame)) {
            insert_tag(*taken, frame.tag);
            frames[count++] = taken;
            buffers += taken->nb_segs;
        }
        status.store(TP_STATUS_KERNEL, std::memory_order_release);
        next_ = next_ + 1 == slots_ ? 0 : next_ + 1;
    }
    return count;
}

receive_ring::arrival receive_ring::describe(const tpacket2_hdr& slot) {
    const uint8_t* start = reinterpret_cast<const uint8_t*>(&slot) + slot.tp_mac;
    const uint32_t type =
        (slot.tp_status & TP_STATUS_VLAN_TPID_VALID) != 0 ? slot.tp_vlan_tpid : wire::ether_type::vlan;
    return {wire::load_raw<virtio_header>(start - sizeof(virtio_header)),
            {start, slot.tp_snaplen},
            slot.tp_len,
            (slot.tp_status & TP_STATUS_COPY) != 0,
            (slot.tp_status & TP_STATUS_VLAN_VALID) != 0 ? type << 16 | slot.tp_vlan_tci : 0};
}

rte_mbuf* receive_ring::take(const arrival& frame) {
    const virtio_header& virtio = frame.virtio;
    if (!frame.is_queued && frame.start.size() < frame.length) [[unlikely]] {
        counts_.rx_overflowed.add();
        return nullptr;
    }
    counts_.rx_packets.add();
    counts_.rx_bytes.add(frame.length);
    const bool merged = virtio.gso_type != virtio_header::whole;
    if (frame.length < wire::ethernet_header::untagged_length ||
        frame.length > (merged ? longest_frame : data_room_)) [[unlikely]] {
        counts_.rx_unusable.add();
        discard(frame);
        return nullptr;
    }
    const std::optional<uint32_t> payload =
        merged || virtio.is_unfinished() ? tcp_payload_offset(frame.start, virtio) : std::nullopt;
    const uint32_t mss = virtio.segment_size;
    if (!merged) {
        rte_mbuf* taken = read_into_chain(frame, frame.length, 1);
        if (taken != nullptr && payload) {
            taken->ol_flags = RTE_MBUF_F_RX_L4_CKSUM_NONE;
        } else if (taken != nullptr && virtio.is_unfinished()) {
            finish_virtio_checksum({packet::data_of(*taken), taken->data_len}, virtio);
        }
        return taken;
    }
    // The worker takes all wire segments of a merged frame to have the same flags, which ACE needs.
    if (!payload || !virtio.is_tcp_gso() || (virtio.gso_type & virtio_header::classic_ecn) != 0 ||
        *payload + mss > data_room_ || frame.length > mss * longest_chain) [[unlikely]] {
        cut_up(frame);
        return nullptr;
    }
    rte_mbuf* taken = read_into_chain(frame, std::min(*payload + mss, frame.length), mss);
    if (taken != nullptr) {
        taken->ol_flags = RTE_MBUF_F_RX_LRO | RTE_MBUF_F_RX_L4_CKSUM_NONE;
        taken->tso_segsz = virtio.segment_size;
    }
    return taken;
}

// The first mbuf gets `first` bytes, and the others `each`.
rte_mbuf* receive_ring::read_into_chain(const arrival& frame, uint32_t first, uint32_t each) {
    const uint32_t count = 1 + (frame.length - first + each - 1) / each;
    std::array<rte_mbuf*, longest_chain> chain;
    if (rte_pktmbuf_alloc_bulk(pool_, chain.data(), count) != 0) [[unlikely]] {
        counts_.rx_no_buffer.add();
        counts_.rx_overflowed.add();
        discard(frame);
        return nullptr;
    }
    std::array<iovec, 1 + longest_chain> parts;
    for (uint32_t i = 0, left = frame.length; i < count; left -= chain[i++]->data_len) {
        chain[i]->data_len = static_cast<uint16_t>(i == 0 ? first : std::min(each, left));
        chain[i]->next = i + 1 < count ? chain[i + 1] : nullptr;
        parts[1 + i] = {packet::data_of(*chain[i]), chain[i]->data_len};
    }
    packet::buffer whole(chain[0]);
    whole->nb_segs = static_cast<uint16_t>(count);
    whole->pkt_len = frame.length;
    if (!read(frame, std::span(parts).first(1 + count))) [[unlikely]] {
        counts_.rx_unusable.add();
        return nullptr;
    }
    return whole.release();
}

void receive_ring::cut_up(const arrival& frame) {
    std::array<iovec, 2> parts{{{}, {whole_.data(), frame.length}}};
    const auto keep = [&](wire::bytes made) {
        packet::buffer copy(made.size() <= data_room_ ? rte_pktmbuf_alloc(pool_) : nullptr);
        if (copy == nullptr) {
            (made.size() <= data_room_ ? counts_.rx_overflowed : counts_.rx_unusable).add();
            return;
        }
        std::memcpy(rte_pktmbuf_append(copy.get(), static_cast<uint16_t>(made.size())), made.data(),
                    made.size());
        insert_tag(*copy, frame.tag);
        cut_.push_back(std::move(copy));
    };
    try {
        if (!read(frame, parts) || !cut_super_segment({whole_.data(), frame.length}, frame.virtio, keep)) {
            counts_.rx_unusable.add();
        }
    } catch (const std::bad_alloc&) {
        counts_.rx_overflowed.add();
    }
}

bool receive_ring::read(const arrival& frame, std::span<iovec> parts) const {
    if (!frame.is_queued) {
        const uint8_t* from = frame.start.data();
        for (const iovec& part : parts.subspan(1)) {
            std::memcpy(part.iov_base, std::exchange(from, from + part.iov_len), part.iov_len);
        }
        return true;
    }
    virtio_header again;
    parts[0] = {&again, sizeof again};
    msghdr message{.msg_iov = parts.data(), .msg_iovlen = parts.size()};
    ssize_t size = recvmsg(socket_, &message, MSG_DONTWAIT);
    // The socket reports once that its interface went down, in place of the frame.
    if (size < 0 && errno == ENETDOWN) {
        size = recvmsg(socket_, &message, MSG_DONTWAIT);
    }
    return size == static_cast<ssize_t>(sizeof again + frame.length);
}

void receive_ring::discard(const arrival& frame) const {
    iovec header_only{};
    read(frame, {&header_only, 1});
}

}  // namespace aceline::drivers
