#include "offload/segmenter.h"

#include <algorithm>

#include "offload/headers.h"

namespace aceline::offload {
namespace {

void make_whole_frame(rte_mbuf& frame, uint32_t length) {
    frame.data_len = static_cast<uint16_t>(length);
    frame.pkt_len = length;
    frame.nb_segs = 1;
    frame.next = nullptr;
}

// Reuses an exclusive slice's mbuf as a frame, which starts `before` bytes ahead of the payload. The slice
// keeps its own reference, for retransmission.
rte_mbuf* lend(const packet::slice& payload, uint32_t before) {
    rte_mbuf* frame = payload.owner();
    rte_mbuf_refcnt_set(frame, 2);
    frame->data_off = static_cast<uint16_t>(payload.room_before() - before);
    make_whole_frame(*frame, before + payload.size());
    return frame;
}

void chain(rte_mbuf& frame, rte_mbuf& last, rte_mbuf* link) {
    last.next = link;
    frame.pkt_len += link->data_len;
    ++frame.nb_segs;
}

// For the wire segment that lies `offset` bytes into a super-segment whose urgent pointer is `pointer`.
void adjust_urgent_pointer(rte_mbuf& frame, uint32_t pointer, uint32_t offset) {
    uint8_t* tcp = packet::data_of(frame) + frame.l2_len + frame.l3_len;
    uint8_t* checksum =
        (frame.ol_flags & RTE_MBUF_F_TX_L4_MASK) != 0 ? nullptr : tcp + wire::tcp_checksum_offset;
    rewrite_word(tcp + 18, pointer - std::min(pointer, offset), checksum);
    if (pointer <= offset) {
        rewrite_word(tcp + 12, wire::load16(tcp + 12) & ~uint32_t{wire::tcp_flag::urg}, checksum);
    }
}

}  // namespace

size_t segmenter::build(const packet::path& route, const tcp::outgoing& segments, rte_mbuf** frames,
                        bool try_tso) {
    if (segments.payload.empty()) {
        frames[0] = without_payload(route, segments);
        return frames[0] != nullptr ? 1 : 0;
    }
    header_layout layout(route, segments.header, port_);
    alignas(64) std::array<uint8_t, header_layout::max_length> shared;
    layout.write_shared(shared.data(), route, segments);

    slices rest = segments.payload;
    seq32 seq = segments.header.seq;
    auto flags = static_cast<uint16_t>(segments.header.flags & ~last_segment_flags);
    const auto later_flags =
        static_cast<uint16_t>(segments.cwr_on_first_only ? flags & ~wire::tcp_flag::cwr : flags);
    try_tso = try_tso && rest.size() > 1 && !layout.sums_tcp();
    if (try_tso) {
        const tso_verdict verdict = tso_verdict_for(port_, layout.v4(), later_flags, segments.mark);
        counts_.add(counter::tso_withheld, verdict == tso_verdict::may_clear_cwr ? 1 : 0);
        try_tso = verdict == tso_verdict::allowed;
    }
    size_t made = 0;
    while (!rest.empty()) {
        const packet::slice& first = *rest.front();
        const size_t run = try_tso && flags == later_flags ? longest_run(rest) : 1;
        rte_mbuf* frame = run == 1 ? frame_around(first, layout.length(), port_.max_buffers > 1)
                                   : tso_chain(rest.first(run), layout.length());
        if (frame == nullptr) [[unlikely]] {
            counts_.add(counter::drop_no_buffer, rest.size());
            break;
        }
        rest = rest.subspan(run);
        if (rest.empty()) {
            flags |= segments.header.flags & last_segment_flags;
        }
        layout.copy(packet::data_of(*frame), shared.data());
        if (run == 1) {
            layout.finish(*frame, seq, flags, layout.sums_tcp() ? first.sum() : 0);
        } else {
            layout.finish_for_tso(*frame, seq, flags, first.size());
            counts_.add(counter::tso_frames);
            counts_.add(counter::tso_segments, run);
        }
        if (route.may_fragment) [[unlikely]] {
            allow_fragmentation(*frame, run);
        }
        if ((flags & wire::tcp_flag::urg) != 0) [[unlikely]] {
            adjust_urgent_pointer(*frame, segments.header.urgent, seq.since(segments.header.seq));
        }
        seq += frame->pkt_len - layout.length();
        flags = later_flags;
        frames[made++] = frame;
    }
    return made;
}

rte_mbuf* segmenter::without_payload(const packet::path& route, const tcp::outgoing& segment) {
    rte_mbuf* frame = buffers_.allocate().release();
    if (frame == nullptr) [[unlikely]] {
        counts_.add(counter::drop_no_buffer);
        return nullptr;
    }
    header_layout layout(route, segment.header, port_);
    make_whole_frame(*frame, layout.length());
    layout.write_shared(packet::data_of(*frame), route, segment);
    layout.finish(*frame, segment.header.seq, segment.header.flags, 0);
    if (route.may_fragment) [[unlikely]] {
        allow_fragmentation(*frame, 1);
    }
    return frame;
}

// Without DF, each packet needs an identification of its own (RFC 6864 section 4.3). TSO counts up from it.
void segmenter::allow_fragmentation(rte_mbuf& frame, size_t wire_segments) {
    uint8_t* ip = packet::data_of(frame) + frame.l2_len;
    uint8_t* checksum =
        (frame.ol_flags & RTE_MBUF_F_TX_IP_CKSUM) != 0 ? nullptr : ip + wire::ipv4_checksum_offset;
    rewrite_word(ip + 4, next_ip_id_, checksum);
    rewrite_word(ip + wire::ipv4_fragmentation_offset, 0, checksum);
    next_ip_id_ += static_cast<uint32_t>(wire_segments);
}

// How many of the first slices can form one super-segment.
size_t segmenter::longest_run(slices payload) const {
    tso_run run(port_.tso, payload.front()->size(), 2);  // the headers may need an mbuf of their own
    size_t count = 1;
    for (; count < payload.size() && run.accepts(payload[count]->size()); ++count) {
        run.add(payload[count]->size());
    }
    return count;
}

rte_mbuf* segmenter::tso_chain(slices payload, uint32_t header_length) {
    packet::buffer frame(frame_around(*payload.front(), header_length, true));
    if (frame == nullptr) {
        return nullptr;
    }
    rte_mbuf* last = rte_pktmbuf_lastseg(frame.get());
    for (size_t i = 1; i < payload.size(); ++i) {
        rte_mbuf* link = payload[i]->exclusive() ? lend(*payload[i], 0) : link_for(*payload[i]);
        if (link == nullptr) {
            return nullptr;
        }
        chain(*frame, *last, link);
        last = link;
    }
    return frame.release();
}

// A frame of the payload, with room for `header_length` bytes of headers in front.
inline rte_mbuf* segmenter::frame_around(const packet::slice& payload, uint32_t header_length,
                                         bool may_chain) {
    if (payload.exclusive() && payload.room_before() >= header_length) [[likely]] {
        return lend(payload, header_length);
    }
    return frame_beside(payload, header_length, may_chain);
}

rte_mbuf* segmenter::frame_beside(const packet::slice& payload, uint32_t header_length, bool may_chain) {
    packet::buffer frame = buffers_.allocate();
    if (frame == nullptr) {
        return nullptr;
    }
    const bool fits = header_length + payload.size() <= buffers_.data_room();
    if (fits && (payload.owner() == nullptr || !may_chain)) {
        std::memcpy(packet::data_of(*frame) + header_length, payload.data(), payload.size());
        make_whole_frame(*frame, header_length + payload.size());
        counts_.add(counter::copied_segments);
        return frame.release();
    }
    rte_mbuf* link = may_chain ? link_for(payload) : nullptr;
    if (link == nullptr) {
        return nullptr;
    }
    make_whole_frame(*frame, header_length);
    chain(*frame, *frame, link);
    return frame.release();
}

// A new mbuf that holds the payload alone.
rte_mbuf* segmenter::link_for(const packet::slice& payload) {
    if (payload.owner() == nullptr) {
        counts_.add(counter::copied_segments);
        return payload.size() <= buffers_.data_room() ? buffers_.copy_of(payload.bytes()).release() : nullptr;
    }
    rte_mbuf* link = buffers_.allocate().release();
    if (link != nullptr) {
        rte_pktmbuf_attach(link, payload.owner());
        link->data_off = static_cast<uint16_t>(payload.room_before());
        make_whole_frame(*link, payload.size());
        counts_.add(counter::indirect_segments);
    }
    return link;
}

}  // namespace aceline::offload
