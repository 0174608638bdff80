#include "pipeline/bridge.h"

namespace aceline::pipeline {

bridge::bridge(uint16_t to, bit_rate rate, output& out, packet::pool& buffers, const pool_level& level,
               stage_counters& counts)
    : to_(to),
      largest_untagged_(out.port(to).mtu() + wire::ethernet_header::untagged_length),
      output_(out),
      buffers_(buffers),
      level_(level),
      counts_(counts),
      control_(rate) {}

void bridge::pass_other(rte_mbuf* frame, const wire::frame_headers& headers) {
    if (queues() && is_fit(*frame) && headers.status == wire::parse_status::ok &&
        wire::is_control_frame(packet::first_bytes(*frame), headers.ethernet)) {
        // Discovery has no session yet, so the MAC addresses count too.
        const uint8_t* macs = packet::data_of(*frame);
        const uint64_t stations =
            (wire::load_raw<uint64_t>(macs) * 31 + wire::load_raw<uint32_t>(macs + 8)) * 0x9e3779b97f4a7c15U;
        const uint32_t session =
            output_.flow_hash_of(*frame, headers) + static_cast<uint32_t>(stations >> 54);
        if (control_.admits(session, frame->pkt_len, output_.now())) {
            counts_.pipeline.add(counter::bridged);
            counts_.pipeline.add(counter::control_frames);
            forget_offloads(*frame);
            output_.port(to_).pass({&frame, 1}, port_output::backlog_size, output_.now());
            return;
        }
        counts_.pipeline.add(counter::control_frames_queued);
    }
    pass(frame, headers);
}

size_t bridge::pass_known(frame_span frames) {
    size_t count = 0;
    for (rte_mbuf* frame : frames) {
        if (!is_fit(*frame) || !known_.contains(packet::first_bytes(*frame))) {
            break;
        }
        forget_offloads(*frame);
        ++count;
    }
    if (count != 0) {
        flush();
        if (queues()) {
            for (rte_mbuf* frame : frames.first(count)) {
                frame->hash.usr = output_.flow_hash_of(*frame);
            }
        }
        forward(frames.first(count));
    }
    return count;
}

void bridge::repair(packet::buffer frame, const wire::frame_headers& headers) {
    port_output& port = output_.port(to_);
    if (offload::was_merged(*frame)) {
        const offload::split_result result =
            offload::split_merged(*frame, headers, port.mtu(), buffers_, to_, *this);
        if (result != offload::split_result::not_tcp) {
            counts_.offload.add(result == offload::split_result::done ? offload::counter::lro_frames_split
                                                                      : offload::counter::drop_no_buffer);
            return;
        }
    }
    if (frame->pkt_len > headers.ethernet.length() + port.mtu()) {
        port.counts().add(port_counter::drop_too_big);
        return;
    }
    if (offload::lacks_checksum(*frame)) {
        offload::finish_checksum(*frame, headers);
    }
    if (frame->nb_segs > port.offloads().max_buffers) {
        frame = buffers_.copy_of(*frame);
        if (frame == nullptr) {
            counts_.offload.add(offload::counter::drop_no_buffer);
            return;
        }
    }
    add(frame.release());
}

void bridge::forward(frame_span frames) {
    // While buffers are short, a queue must not hold more. Short frames still pass, for ARP, NDP and ACKs.
    if (level_.too_low_for_data() && queues()) [[unlikely]] {
        constexpr uint32_t longest_control_frame = 128;
        size_t kept = 0;
        for (rte_mbuf* frame : frames) {
            if (frame->pkt_len <= longest_control_frame) {
                frames[kept++] = frame;
            } else {
                counts_.pipeline.add(counter::drop_data_pool_low);
                rte_pktmbuf_free(frame);
            }
        }
        frames = frames.first(kept);
    }
    counts_.pipeline.add(counter::bridged, frames.size());
    output_.forward(to_, frames);
}

}  // namespace aceline::pipeline
