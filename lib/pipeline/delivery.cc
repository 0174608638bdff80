#include "pipeline/delivery.h"

#include "offload/coalescer.h"

namespace aceline::pipeline {
namespace {

constexpr size_t flows_ahead = 4;
constexpr size_t neighbours_ahead = 2;
constexpr uint16_t short_ack_segments = offload::coalescer::max_ce_marks;

// A connection's first data segment is never merged, because AccECN may have to acknowledge it at once.
offload::merge_rules rules_of(const tcp::connection& leg, seq32 seq) {
    return {.room = seq != leg.irs() + 1 ? leg.merge_room(seq) : 0,
            .across_marks = leg.merges_across_marks(),
            .ace_is_counter = leg.feedback().negotiated() == ecn::mode::accecn,
            .decoded_ace = leg.feedback().decoded_ace(),
            .most_packets = leg.feedback().keeps_acks_short() ? short_ack_segments : uint16_t{UINT16_MAX}};
}

// True only for what the NIC merged, which has one mark throughout: our coalescer stops sooner.
bool needs_several_acks(const tcp::table_entry& entry, const tcp::segment& segment) {
    return segment.length != 0 && (segment.marks.ce_packets > offload::coalescer::max_ce_marks ||
                                   static_cast<const tcp::connection&>(entry).feedback().keeps_acks_short());
}

void strip_to_ack(tcp::segment& segment) {
    segment.length = 0;
    segment.payload_dropped = true;
    segment.header.flags &= static_cast<uint16_t>(~wire::tcp_flag::fin);
    segment.marks.bytes = {};
}

void share_range(std::span<const packet::slice> all, uint32_t offset, uint32_t length,
                 std::pmr::vector<packet::slice>& shares) {
    for (const packet::slice& part : all) {
        const uint32_t skipped = std::min<uint32_t>(offset, part.size());
        if (const uint32_t taken = std::min(length, part.size() - skipped); taken != 0) {
            shares.push_back(part.share(skipped, taken));
            length -= taken;
        }
        offset -= skipped;
    }
}

void prefetch_neighbours(const tcp::table_entry* entry) {
    if (entry != nullptr && !entry->in_time_wait()) {
        static_cast<const tcp::connection*>(entry)->prefetch_neighbours();
    }
}

}  // namespace

void delivery::find_flow(parsed_frame& added) {
    const uint32_t hash = parts_.tcp.hash_of(added.segment.key);
    size_t slot = hash % flow_slots_.size();
    for (; flow_slots_[slot] != 0; slot = (slot + 1) % flow_slots_.size()) {
        latest_ = &flows_[flow_slots_[slot] - 1];
        if (latest_->hash == hash && latest_->last->segment.key == added.segment.key) {
            append(added);
            return;
        }
    }
    parts_.tcp.table().prefetch_bucket(hash);
    latest_ = &flows_[flow_count_++];
    *latest_ = {&added, &added, hash, static_cast<uint16_t>(slot)};
    flow_slots_[slot] = static_cast<uint8_t>(flow_count_);
}

void delivery::prefetch_first_flows() const {
    for (size_t i = 1; i < std::min(flow_count_, flows_ahead); ++i) {
        tcp::prefetch_connection(parts_.tcp.table().first_in_bucket(flows_[i].hash));
    }
}

void delivery::prefetch_flows_after(size_t index) const {
    const tcp::flow_table& table = parts_.tcp.table();
    if (index + flows_ahead < flow_count_) {
        tcp::prefetch_connection(table.first_in_bucket(flows_[index + flows_ahead].hash));
    }
    if (index + neighbours_ahead < flow_count_) {
        prefetch_neighbours(table.first_in_bucket(flows_[index + neighbours_ahead].hash));
    }
}

bool delivery::to_time_wait(tcp::table_entry& entry, parsed_frame& arrived) {
    arrived.segment.payload = {};
    if (!arrived.verify()) {
        parts_.drop(arrived.frame, wire::parse_status::drop_bad_tcp_checksum);
        return true;
    }
    if (!parts_.tcp.deliver(entry, arrived.segment)) {
        return false;
    }
    rte_pktmbuf_free(arrived.frame);
    return true;
}

bool delivery::take(tcp::connection& leg, parsed_frame& first) {
    // The payload is dropped but not the ACK that it came with, which may be what frees buffers.
    if (parts_.level.too_low_for_data() && first.segment.length != 0 && first.verify()) [[unlikely]] {
        parts_.drop(first.frame, counter::drop_data_pool_low);
        strip_to_ack(first.segment);
        deliver_taken(leg, first.segment);
        return false;
    }
    return take_payload(first);
}

parsed_frame* delivery::deliver(const ingress_port& port, tcp::connection& leg, parsed_frame& first) {
    parsed_frame* rest = first.next_of_flow;
    if (rest != nullptr && first.segment.length != 0 && port.attachment.offloads.coalesce &&
        !parts_.level.too_low_for_data()) {
        rest = coalesce(leg, first);
    }
    deliver_taken(leg, first.segment);
    return rest;
}

parsed_frame* delivery::coalesce(const tcp::connection& leg, parsed_frame& first) {
    offload::coalescer run(first.segment, rules_of(leg, first.segment.header.seq));
    parsed_frame* next = first.next_of_flow;
    uint32_t merged = 0;
    for (; next != nullptr && run.accepts(next->segment) && payload_.has_room_for(*next->frame);
         next = next->next_of_flow) {
        if (take_payload(*next)) [[likely]] {
            run.merge(next->segment);
            ++merged;
        }
    }
    parts_.counts.offload.add(offload::counter::coalesced_segments, merged);
    return next;
}

void delivery::conclude(const service::verdict& verdict, parsed_frame& arrived) {
    if (verdict.deliver_to == nullptr) {
        rte_pktmbuf_free(arrived.frame);
    } else if (take_payload(arrived)) {
        deliver_taken(*verdict.deliver_to, arrived.segment);
    }
}

// Adds the frame's payload to payload_, or drops it. The frame is gone either way.
inline bool delivery::take_payload(parsed_frame& arrived) {
    if (!payload_.has_room_for(*arrived.frame)) [[unlikely]] {
        parts_.drop(arrived.frame, counter::drop_long_chain);
        return false;
    }
    if (arrived.verified) {
        payload_.take(arrived.frame, arrived.payload_offset(), arrived.segment.length);
        return true;
    }
    const size_t before = payload_.size();
    wire::checksum sum = arrived.sum_of_headers();
    payload_.take(arrived.frame, arrived.payload_offset(), arrived.segment.length);
    sum.add_raw(payload_.sum_from(before));
    if (!sum.valid()) [[unlikely]] {
        payload_.truncate(before);
        parts_.counts.malformed.add(wire::parse_status::drop_bad_tcp_checksum);
    }
    return sum.valid();
}

inline void delivery::deliver_taken(tcp::table_entry& entry, tcp::segment& segment) {
    segment.payload = payload_.slices();
    if (segment.marks.packets > short_ack_segments && needs_several_acks(entry, segment)) [[unlikely]] {
        try {
            deliver_in_parts(entry, segment);
        } catch (const std::bad_alloc&) {
            parts_.counts.pipeline.add(counter::drop_data_pool_low);
        }
    } else {
        parts_.tcp.deliver(entry, segment);
    }
    payload_.truncate(0);
}

// The NIC merged more CE-marked packets than one ACE field can report. They are delivered seven at a time, so
// that each group gets its own ACK (RFC 9768 section 3.2.2.5.1).
[[gnu::noinline]] void delivery::deliver_in_parts(tcp::table_entry& entry, const tcp::segment& whole) {
    constexpr uint32_t most = offload::coalescer::max_ce_marks;
    const uint32_t packets = whole.marks.packets;
    const uint32_t size = (whole.length + packets - 1) / packets;
    std::pmr::vector<packet::slice> shares(&parts_.tcp.memory());
    for (uint32_t done = 0; done < packets && done * size < whole.length; done += most) {
        tcp::segment part = whole;
        part.header.seq += done * size;
        part.length = std::min(most * size, whole.length - done * size);
        if (part.header.seq + part.length != whole.header.seq + whole.length) {
            part.header.flags &= static_cast<uint16_t>(~wire::tcp_flag::fin);
        }
        part.marks = {.dscp = whole.marks.dscp};
        part.marks.add(whole.marks.first, part.length, static_cast<uint16_t>(std::min(most, packets - done)));
        shares.clear();
        share_range(whole.payload, done * size, part.length, shares);
        part.payload = shares;
        parts_.tcp.deliver(entry, part);
    }
}

}  // namespace aceline::pipeline
