#include "drivers/emulated/nic.h"

#include <algorithm>

#include "drivers/emulated/frame.h"

namespace aceline::nic {
namespace {

using namespace wire::tcp_flag;

bool asks(const rte_mbuf& frame, uint64_t flag) {
    return (frame.ol_flags & flag) == flag;
}

uint32_t tcp_start(const rte_mbuf& request) {
    return static_cast<uint32_t>(request.l2_len + request.l3_len);
}

uint32_t payload_start(const rte_mbuf& request) {
    return tcp_start(request) + static_cast<uint32_t>(request.l4_len);
}

void write_ip_length(uint8_t* ip, size_t length) {
    if (ip[0] >> 4 == 4) {
        wire::store16(ip + 2, static_cast<uint32_t>(length));
    } else {
        wire::store16(ip + 4, static_cast<uint32_t>(length - wire::ipv6_header_length));
    }
}

// The most buffers that one wire segment of a super-segment is gathered from, with the header's.
uint32_t most_buffers_in_a_segment(const rte_mbuf& frame) {
    uint32_t most = 0;
    for (uint32_t from = payload_start(frame); from < frame.pkt_len; from += frame.tso_segsz) {
        const uint32_t to = from + static_cast<uint32_t>(frame.tso_segsz);
        uint32_t buffers = 1;
        uint32_t offset = 0;
        for (const rte_mbuf* part = &frame; part != nullptr; offset += part->data_len, part = part->next) {
            buffers += offset < to && offset + part->data_len > from ? 1 : 0;
        }
        most = std::max(most, buffers);
    }
    return most;
}

bool chain_is_sound(const rte_mbuf& frame) {
    uint32_t buffers = 0;
    uint32_t bytes = 0;
    for (const rte_mbuf* part = &frame; part != nullptr; part = part->next) {
        if (part->data_len == 0) {
            return false;
        }
        ++buffers;
        bytes += part->data_len;
    }
    return buffers == frame.nb_segs && bytes == frame.pkt_len;
}

}  // namespace

offload::capabilities behaviour::capabilities() const {
    return {.max_buffers = max_buffers_per_segment,
            .ipv4_checksum = true,
            .tcp_checksum = true,
            .tso = {.ipv4 = keeps_ae,
                    .ipv6 = keeps_ae,
                    .keeps_cwr = cwr == cwr_habit::keeps,
                    .max_buffers = max_buffers,
                    .max_buffers_per_segment = max_buffers_per_segment,
                    .min_mss = min_mss}};
}

bool model::within_limits(const rte_mbuf& frame) const {
    if (!chain_is_sound(frame)) {
        return false;
    }
    if (asks(frame, RTE_MBUF_F_TX_TCP_CKSUM) &&
        (asks(frame, RTE_MBUF_F_TX_IPV4) == asks(frame, RTE_MBUF_F_TX_IPV6) ||
         frame.l4_len < wire::tcp_base_length || payload_start(frame) > frame.data_len)) {
        return false;
    }
    if (!asks(frame, RTE_MBUF_F_TX_TCP_SEG)) {
        return frame.nb_segs <= habits_.max_buffers_per_segment;
    }
    return asks(frame, RTE_MBUF_F_TX_TCP_CKSUM) &&
           asks(frame, RTE_MBUF_F_TX_IPV4) == asks(frame, RTE_MBUF_F_TX_IP_CKSUM) &&
           frame.tso_segsz >= std::max<uint16_t>(habits_.min_mss, 1) &&
           frame.nb_segs <= habits_.max_buffers && frame.pkt_len - frame.l2_len <= UINT16_MAX &&
           most_buffers_in_a_segment(frame) <= habits_.max_buffers_per_segment;
}

size_t model::transmit(std::span<rte_mbuf*> frames) {
    size_t taken = 0;
    for (; drain() && taken < frames.size(); ++taken) {
        const packet::buffer frame(frames[taken]);
        if (!within_limits(*frame)) {
            ++counts_.refused;
        } else if (asks(*frame, RTE_MBUF_F_TX_TCP_SEG)) {
            cut(*frame);
        } else {
            std::vector<uint8_t> whole = packet::flatten(*frame);
            emit(*frame, whole);
        }
    }
    return taken;
}

void model::cut(const rte_mbuf& frame) {
    ++counts_.super_segments;
    const std::vector<uint8_t> all = packet::flatten(frame);
    const uint32_t headers = payload_start(frame);
    std::vector<uint8_t> segment;
    for (size_t from = headers, to = 0; from < all.size(); from = to) {
        to = std::min<size_t>(from + frame.tso_segsz, all.size());
        segment.assign(all.data(), all.data() + headers);
        segment.insert(segment.end(), all.data() + from, all.data() + to);
        const bool first = from == headers;
        const bool last = to == all.size();
        const bool loses_cwr = (habits_.cwr == cwr_habit::first_only && !first) ||
                               (habits_.cwr == cwr_habit::not_on_last && last);
        const int cleared = (last ? 0 : fin | psh) | (loses_cwr ? cwr : 0) | (habits_.keeps_ae ? 0 : ae);
        uint8_t* tcp = &segment[tcp_start(frame)];
        wire::store32(tcp + 4, wire::load32(tcp + 4) + static_cast<uint32_t>(from - headers));
        wire::store16(tcp + 12, wire::load16(tcp + 12) & ~cleared);
        write_ip_length(&segment[frame.l2_len], segment.size() - frame.l2_len);
        emit(frame, segment);
    }
}

void model::emit(const rte_mbuf& request, std::vector<uint8_t>& whole) {
    if (asks(request, RTE_MBUF_F_TX_IP_CKSUM)) {
        wire::set_ipv4_checksum(&whole[request.l2_len], static_cast<uint32_t>(request.l3_len));
    }
    if (asks(request, RTE_MBUF_F_TX_TCP_CKSUM)) {
        const wire::bytes ip = wire::bytes(whole).subspan(request.l2_len);
        const std::span<uint8_t> tcp = std::span(whole).subspan(tcp_start(request));
        wire::store16(&tcp[wire::tcp_checksum_offset], 0);
        wire::checksum sum;
        sum.add(asks(request, RTE_MBUF_F_TX_IPV4) ? ip.subspan(12, 8) : ip.subspan(8, 32));
        sum.add_number(wire::ip_protocol::tcp);
        sum.add_number(static_cast<uint16_t>(tcp.size()));
        sum.add(tcp);
        wire::store_raw(&tcp[wire::tcp_checksum_offset], sum.field());
    }
    if (packet::buffer copy = buffers_.copy_of(whole)) {
        leaving_.push_back(std::move(copy));
    }
}

// True once the wire has taken everything.
bool model::drain() {
    for (; !leaving_.empty(); leaving_.pop_front()) {
        rte_mbuf* next = leaving_.front().release();
        if (wire_.transmit({&next, 1}) == 0) {
            leaving_.front().reset(next);
            return false;
        }
    }
    return true;
}

size_t model::receive(std::span<rte_mbuf*> frames) {
    drain();
    size_t kept = 0;
    for (rte_mbuf* frame : frames.first(wire_.receive(frames))) {
        const emulated::frame view(*frame);
        frame->ol_flags = view.tcp && view.checksums_valid()
                              ? RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD
                              : 0;
        if (frame->ol_flags != 0 && view.has_data()) {
            frame->tx_offload = rte_mbuf_tx_offload(view.ethernet.length(), view.ip->header_length,
                                                    view.tcp->parsed_length, view.payload().size(), 0, 0, 0);
            frame->pkt_len = frame->data_len =
                static_cast<uint16_t>(view.ethernet.length() + view.ip_length());
        } else {
            frame->tx_offload = 0;
        }
        if (kept == 0 || habits_.lro == lro_habit::none || !merge(*frames[kept - 1], *frame)) {
            frames[kept++] = frame;
        }
    }
    return kept;
}

// Both have the length of their first segment's payload in tso_segsz. The TCP checksum is left stale.
bool model::merge(rte_mbuf& into, rte_mbuf& next) {
    const uint32_t headers = payload_start(into);
    const uint32_t held = into.pkt_len - headers;
    if (into.tso_segsz == 0 || next.tso_segsz == 0 || next.tso_segsz > into.tso_segsz ||
        held % into.tso_segsz != 0 || payload_start(next) != headers ||
        into.pkt_len + next.tso_segsz > UINT16_MAX) {
        return false;
    }
    // What must be equal: all but the fields that differ from one segment to the next.
    const auto signature = [&](const rte_mbuf& frame, uint32_t advance) {
        std::vector<uint8_t> bytes(packet::data_of(frame), packet::data_of(frame) + headers);
        uint8_t* ip = &bytes[into.l2_len];
        uint8_t* tcp = &bytes[tcp_start(into)];
        const bool ignores = habits_.lro == lro_habit::ignores_ecn;
        wire::set_traffic_class(ip, wire::traffic_class_of(ip) & (ignores ? 0xfc : 0xff));
        write_ip_length(ip, headers);
        if (ip[0] >> 4 == 4) {
            wire::store16(ip + 4, 0);
            wire::store16(ip + wire::ipv4_checksum_offset, 0);
        }
        wire::store32(tcp + 4, wire::load32(tcp + 4) + advance);
        wire::store16(tcp + 12, wire::load16(tcp + 12) & ~(psh | (ignores ? ace : 0)));
        wire::store16(tcp + wire::tcp_checksum_offset, 0);
        return bytes;
    };
    uint8_t& flags = packet::data_of(into)[tcp_start(into) + 13];
    if ((flags & (syn | fin | rst | urg | psh)) != 0 || signature(into, held) != signature(next, 0)) {
        return false;
    }
    flags = static_cast<uint8_t>(flags | (packet::data_of(next)[tcp_start(next) + 13] & psh));
    counts_.merged_frames += into.nb_segs == 1 ? 1 : 0;
    rte_pktmbuf_adj(&next, static_cast<uint16_t>(headers));
    rte_pktmbuf_chain(&into, &next);
    into.ol_flags |= RTE_MBUF_F_RX_LRO;
    write_ip_length(packet::data_of(into) + into.l2_len, into.pkt_len - into.l2_len);
    return true;
}

}  // namespace aceline::nic
