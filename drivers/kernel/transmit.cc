#include "drivers/kernel/transmit.h"

#include <sys/socket.h>

#include "drivers/kernel/virtio_header.h"
#include "packet/buffer.h"
#include "wire/peek.h"

namespace aceline::drivers {
namespace {

// Linux wants the sum of the pseudo-header in the checksum field, with the length of the whole super-segment.
virtio_header prepare_offloads(rte_mbuf& frame) {
    if ((frame.ol_flags & RTE_MBUF_F_TX_TCP_CKSUM) == 0) {
        return {};
    }
    uint8_t* ip = packet::data_of(frame) + frame.l2_len;
    const auto tcp = static_cast<uint16_t>(frame.l2_len + frame.l3_len);
    if ((frame.ol_flags & RTE_MBUF_F_TX_IP_CKSUM) != 0) {
        wire::set_ipv4_checksum(ip);
    }
    wire::checksum sum;
    sum.add_pseudo_header(wire::source_in(ip), wire::destination_in(ip), wire::ip_protocol::tcp,
                          frame.pkt_len - tcp);
    wire::store_raw(packet::data_of(frame) + tcp + wire::tcp_checksum_offset, sum.folded());
    virtio_header header{.flags = virtio_header::needs_checksum,
                         .header_length = static_cast<uint16_t>(tcp + frame.l4_len),
                         .checksum_start = tcp,
                         .checksum_offset = wire::tcp_checksum_offset};
    if ((frame.ol_flags & RTE_MBUF_F_TX_TCP_SEG) != 0) {
        header.gso_type = ip[0] >> 4 == 4 ? virtio_header::tcp_v4 : virtio_header::tcp_v6;
        header.segment_size = frame.tso_segsz;
    }
    return header;
}

// As many frames as go into one system call.
class message_batch {
public:
    explicit message_batch(std::span<rte_mbuf*> frames) {
        size_t used = 0;
        for (; size_ < std::min(frames.size(), messages_.size()) &&
               used + 1 + frames[size_]->nb_segs <= parts_.size();
             ++size_) {
            rte_mbuf& frame = *frames[size_];
            headers_[size_] = prepare_offloads(frame);
            messages_[size_] = {{.msg_iov = &parts_[used], .msg_iovlen = size_t{1} + frame.nb_segs}};
            parts_[used++] = {&headers_[size_], sizeof(virtio_header)};
            const rte_mbuf* part = &frame;
            for (uint16_t left = frame.nb_segs; left != 0; --left, part = part->next) {
                parts_[used++] = {packet::data_of(*part), part->data_len};
            }
        }
    }

    size_t size() const { return size_; }
    // How many frames the kernel took, from number `first` on. Below zero, errno says why it refused that
    // one.
    int send(int socket, size_t first) {
        return sendmmsg(socket, &messages_[first], static_cast<unsigned>(size_ - first), MSG_DONTWAIT);
    }

private:
    static constexpr size_t most_frames = 64;

    size_t size_ = 0;
    std::array<mmsghdr, most_frames> messages_;
    std::array<virtio_header, most_frames> headers_;
    std::array<iovec, 1024> parts_;
};

// Returns how many of the batch's frames were sent or are lost.
size_t send_batch(int socket, message_batch& batch, std::span<rte_mbuf*> frames, queue_counts& counts) {
    size_t done = 0;
    while (done < batch.size()) {
        int sent = batch.send(socket, done);
        // The socket reports once that its interface went down, even if that is up again.
        if (sent < 0 && errno == ENETDOWN) {
            sent = batch.send(socket, done);
        }
        if (sent < 0 && (errno == EAGAIN || errno == EINTR)) {
            break;
        }
        if (sent < 0) {
            (errno == EMSGSIZE                     ? counts.tx_too_long
             : errno == ENETDOWN || errno == ENXIO ? counts.tx_link_down
                                                   : counts.tx_failed)
                .add();
            ++done;
            continue;
        }
        counts.tx_packets.add(sent);
        for (const rte_mbuf* frame : frames.subspan(std::exchange(done, done + sent), sent)) {
            counts.tx_bytes.add(frame->pkt_len);
        }
    }
    return done;
}

}  // namespace

size_t send_to_kernel(int socket, std::span<rte_mbuf*> frames, queue_counts& counts) {
    size_t taken = 0;
    while (taken < frames.size()) {
        message_batch batch(frames.subspan(taken));
        const size_t done = send_batch(socket, batch, frames.subspan(taken), counts);
        taken += done;
        if (done == 0 || done < batch.size()) {
            break;
        }
    }
    rte_pktmbuf_free_bulk(frames.data(), static_cast<unsigned>(taken));
    return taken;
}

}  // namespace aceline::drivers
