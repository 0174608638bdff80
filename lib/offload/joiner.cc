#include "offload/joiner.h"

#include "offload/headers.h"

namespace aceline::offload {
namespace {

uint32_t tcp_offset_of(const rte_mbuf& frame) {
    return static_cast<uint32_t>(frame.l2_len + frame.l3_len);
}

uint32_t header_length_of(const rte_mbuf& frame) {
    return tcp_offset_of(frame) + static_cast<uint32_t>(frame.l4_len);
}

uint16_t flags_of(const rte_mbuf& frame) {
    return wire::load16(packet::data_of(frame) + tcp_offset_of(frame) + 12);
}

bool may_lead(const rte_mbuf& frame, const capabilities& port) {
    if (frame.tso_segsz == 0 || (frame.ol_flags & RTE_MBUF_F_TX_TCP_CKSUM) == 0) {
        return false;
    }
    const uint8_t traffic_class = wire::traffic_class_of(packet::data_of(frame) + frame.l2_len);
    return tso_verdict_for(port, frame.l3_len == wire::ipv4_header_length, flags_of(frame),
                           static_cast<wire::ecn_codepoint>(traffic_class & 3)) == tso_verdict::allowed;
}

// Whether TSO would make the headers of `next` out of those of `frame`.
bool continues(const rte_mbuf& frame, const rte_mbuf& next) {
    const uint32_t length = header_length_of(frame);
    const uint32_t payload = frame.pkt_len - length;
    if (payload + next.tso_segsz > tcp::outgoing::max_length || header_length_of(next) != length ||
        (flags_of(next) & ~last_segment_flags) != flags_of(frame)) {
        return false;
    }
    const uint8_t* ours = packet::data_of(frame);
    const uint8_t* theirs = packet::data_of(next);
    const auto same = [&](size_t from, size_t to) {
        return std::memcmp(ours + from, theirs + from, to - from) == 0;
    };
    const size_t ip = frame.l2_len;
    const size_t tcp = tcp_offset_of(frame);
    const bool same_up_to_ports = frame.l3_len == wire::ipv4_header_length
                                      ? same(0, ip + 2) && same(ip + 4, ip + 10) && same(ip + 12, tcp + 4)
                                      : same(0, ip + 4) && same(ip + 6, tcp + 4);
    return same_up_to_ports && wire::load32(theirs + tcp + 4) == wire::load32(ours + tcp + 4) + payload &&
           same(tcp + 8, tcp + 12) && same(tcp + 14, length);
}

// Returns the one mbuf that holds the payload.
rte_mbuf* strip_headers(rte_mbuf* frame) {
    if (rte_mbuf* payload = frame->next) {
        rte_pktmbuf_free_seg(frame);
        return payload;
    }
    rte_pktmbuf_adj(frame, static_cast<uint16_t>(header_length_of(*frame)));
    return frame;
}

// Returns how many of `rest` became part of `frame`.
size_t extend(rte_mbuf& frame, std::span<rte_mbuf*> rest, const capabilities& port) {
    rte_mbuf* last = rte_pktmbuf_lastseg(&frame);
    size_t joined = 0;
    tso_run run(port.tso, static_cast<uint32_t>(frame.tso_segsz), frame.nb_segs);
    for (; joined < rest.size(); ++joined) {
        const auto payload = static_cast<uint32_t>(rest[joined]->tso_segsz);
        if (!run.accepts(payload) || !continues(frame, *rest[joined])) {
            break;
        }
        run.add(payload);
        wire::store16(packet::data_of(frame) + tcp_offset_of(frame) + 12, flags_of(*rest[joined]));
        last = last->next = strip_headers(rest[joined]);
        frame.pkt_len += last->data_len;
        ++frame.nb_segs;
    }
    if (joined != 0) {
        set_ip_length(packet::data_of(frame) + frame.l2_len,
                      frame.pkt_len - static_cast<uint32_t>(frame.l2_len), false);
        request_tso(frame);
    }
    return joined;
}

}  // namespace

size_t join_for_tso(std::span<rte_mbuf*> frames, const capabilities& port, counters<counter>& counts) {
    size_t kept = 0;
    for (size_t i = 0; i < frames.size(); ++i) {
        rte_mbuf* frame = frames[kept++] = frames[i];
        const size_t joined = may_lead(*frame, port) ? extend(*frame, frames.subspan(i + 1), port) : 0;
        if (joined != 0) {
            counts.add(counter::tso_frames);
            counts.add(counter::tso_segments, joined + 1);
        }
        i += joined;
    }
    return kept;
}

}  // namespace aceline::offload
