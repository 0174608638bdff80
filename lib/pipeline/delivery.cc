#include "pipeline/delivery.h"

#include "offload/coalescer.h"
#include "tcp/connection.h"

namespace aceline::pipeline {
namespace {

constexpr size_t flows_ahead = 4;
constexpr size_t neighbours_ahead = 2;

// The sum of all that the TCP checksum covers but the payload.
wire::checksum sum_of_headers(const parsed_frame& arrived) {
    const tcp::segment& segment = arrived.segment;
    wire::checksum sum;
    sum.add_pseudo_header(segment.key.remote_address, segment.key.local_address, wire::ip_protocol::tcp,
                          segment.header.parsed_length + segment.length);
    sum.add_header(packet::data_of(*arrived.frame) + arrived.tcp_offset, segment.header.parsed_length);
    return sum;
}

// Leaves the frame whole, unlike take_payload.
bool verify(parsed_frame& arrived) {
    if (!arrived.verified) {
        wire::checksum sum = sum_of_headers(arrived);
        sum.add_raw(offload::sum_of_range(*arrived.frame, arrived.payload_offset(), arrived.segment.length));
        arrived.verified = sum.valid();
    }
    return arrived.verified;
}

packet::path reply_path(const ingress_port& port, const parsed_frame& arrived, uint32_t hash) {
    wire::ethernet_header ethernet;
    wire::parse_ethernet(packet::first_bytes(*arrived.frame), ethernet);
    return {.key = arrived.segment.key,
            .remote_mac = ethernet.source,
            .local_mac = ethernet.destination,
            .vlan = ethernet.vlan,
            .link_version = packet::path::pinned,
            .hash = hash,
            .mtu = port.mtu};
}

// The first data stays alone, so that it can have an early ACK: see ecn::encoder::first_news_would_stretch.
offload::merge_rules rules_of(const tcp::connection& leg, seq32 seq) {
    return {.room = seq != leg.peer_offer().isn + 1 ? leg.merge_room(seq) : 0,
            .across_marks = leg.merges_across_marks(),
            .ace_is_counter = leg.feedback().negotiated() == ecn::mode::accecn,
            .decoded_ace = leg.feedback().decoded_ace()};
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

void delivery::run(const ingress_port& port) {
    const tcp::flow_table& table = parts_.tcp.table();
    for (size_t i = 1; i < std::min(flow_count_, flows_ahead); ++i) {
        tcp::prefetch_connection(table.first_in_bucket(flows_[i].hash));
    }
    for (size_t i = 0; i < flow_count_; ++i) {
        if (i + flows_ahead < flow_count_) {
            tcp::prefetch_connection(table.first_in_bucket(flows_[i + flows_ahead].hash));
        }
        if (i + neighbours_ahead < flow_count_) {
            prefetch_neighbours(table.first_in_bucket(flows_[i + neighbours_ahead].hash));
        }
        const flow& current = flows_[i];
        flow_slots_[current.slot] = 0;
        // A segment can open or end the connection, so it is looked up for each.
        for (parsed_frame* arrived = current.first; arrived != nullptr;) {
            if (tcp::table_entry* entry = table.find(arrived->segment.key, current.hash)) [[likely]] {
                arrived = to_entry(port, *entry, *arrived);
            } else {
                to_services(port, *arrived, current.hash);
                arrived = arrived->next_of_flow;
            }
        }
    }
    size_ = flow_count_ = 0;
    latest_ = nullptr;
}

parsed_frame* delivery::to_entry(const ingress_port& port, tcp::table_entry& entry, parsed_frame& first) {
    if ((entry.in_time_wait() || first.in_transit || parts_.level.too_low_for_data()) &&
        took_special_case(port, entry, first)) {
        return first.next_of_flow;
    }
    wire::ethernet_header ethernet;
    if (first.in_transit) {
        wire::parse_ethernet(packet::first_bytes(*first.frame), ethernet);
    }
    if (!take_payload(first)) [[unlikely]] {
        return first.next_of_flow;
    }
    if (first.in_transit) {
        parts_.services.mirror_headers(static_cast<tcp::connection&>(entry), ethernet,
                                       first.segment.marks.dscp);
    }
    parsed_frame* rest = first.next_of_flow;
    if (rest != nullptr && first.segment.length != 0 && port.attachment.offloads.coalesce &&
        !parts_.level.too_low_for_data()) {
        rest = coalesce(static_cast<tcp::connection&>(entry), first);
    }
    deliver_taken(entry, first.segment);
    return rest;
}

// True if the frame has been dealt with; always so in TIME-WAIT.
bool delivery::took_special_case(const ingress_port& port, tcp::table_entry& entry, parsed_frame& arrived) {
    tcp::segment& segment = arrived.segment;
    if (entry.in_time_wait()) {
        const uint32_t hash = entry.route().hash;
        segment.payload = {};
        if (!verify(arrived)) {
            drop_corrupt(arrived);
        } else if (parts_.tcp.deliver(entry, segment)) {
            rte_pktmbuf_free(arrived.frame);
        } else {
            to_services(port, arrived, hash);
        }
        return true;
    }
    auto& leg = static_cast<tcp::connection&>(entry);
    if (arrived.in_transit && leg.state() == tcp::state::syn_held &&
        !segment.header.has(wire::tcp_flag::syn) && verify(arrived) &&
        parts_.services.yield_to_bypass(leg, segment)) {
        port.onward->pass(arrived.frame);
        return true;
    }
    // The payload is dropped but not the ACK that it came with, which may be what frees buffers.
    if (parts_.level.too_low_for_data() && segment.length != 0 && verify(arrived)) {
        drop(arrived, counter::drop_data_pool_low);
        strip_to_ack(segment);
        deliver_taken(entry, segment);
        return true;
    }
    return false;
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

void delivery::to_services(const ingress_port& port, parsed_frame& arrived, uint32_t hash) {
    tcp::segment& segment = arrived.segment;
    const wire::worker_place place = parts_.handover.place();
    if (!arrived.in_transit && !parts_.net.owns(segment.key.zone, segment.key.local_address)) {
        drop(arrived, counter::drop_other_address);
        return;
    }
    if (const unsigned owner = place.owner_of(segment.key); owner != place.index) {
        parts_.handover.send(owner, {arrived.frame, port.index, false});
        return;
    }
    const bool refused = segment.opens() && parts_.level.too_low_for_new_flows();
    service::verdict verdict;
    if (!refused && verify(arrived)) {
        segment.payload = {};
        const packet::path reply = reply_path(port, arrived, hash);
        const auto takes = [&](activity* extra) { return extra->on_unmatched(segment, reply); };
        if (arrived.in_transit || std::ranges::none_of(parts_.activities, takes)) {
            verdict = parts_.services.on_unmatched(segment, reply, arrived.in_transit);
        }
    } else if (arrived.in_transit) {
        parts_.counts.pipeline.add(counter::bridged_pool_low, refused ? 1 : 0);
        verdict.bridge = true;
    } else {
        refused ? drop(arrived, counter::drop_syn_pool_low) : drop_corrupt(arrived);
        return;
    }
    if (verdict.bridge && arrived.in_transit) {
        port.onward->pass(arrived.frame);
    } else if (verdict.deliver_to == nullptr) {
        rte_pktmbuf_free(arrived.frame);
    } else if (take_payload(arrived)) {
        deliver_taken(*verdict.deliver_to, segment);
    }
}

// Adds the frame's payload to payload_, or drops it. The frame is gone either way.
inline bool delivery::take_payload(parsed_frame& arrived) {
    if (!payload_.has_room_for(*arrived.frame)) [[unlikely]] {
        drop(arrived, counter::drop_long_chain);
        return false;
    }
    if (arrived.verified) {
        payload_.take(arrived.frame, arrived.payload_offset(), arrived.segment.length);
        return true;
    }
    const size_t before = payload_.size();
    wire::checksum sum = sum_of_headers(arrived);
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
    if (segment.marks.ce_packets > offload::coalescer::max_ce_marks && segment.length != 0) [[unlikely]] {
        deliver_in_parts(entry, segment);
    } else {
        parts_.tcp.deliver(entry, segment);
    }
    payload_.truncate(0);
}

// The NIC merged more marks than one ACE field can tell, so each seven get an ACK (RFC 9768
// section 3.2.2.5.1).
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
        part.marks.add(ecn::codepoint::ce, part.length,
                       static_cast<uint16_t>(std::min(most, packets - done)));
        shares.clear();
        share_range(whole.payload, done * size, part.length, shares);
        part.payload = shares;
        parts_.tcp.deliver(entry, part);
    }
}

void delivery::drop(const parsed_frame& arrived, counter why) const {
    parts_.counts.pipeline.add(why);
    rte_pktmbuf_free(arrived.frame);
}

void delivery::drop_corrupt(const parsed_frame& arrived) const {
    parts_.counts.malformed.add(wire::parse_status::drop_bad_tcp_checksum);
    rte_pktmbuf_free(arrived.frame);
}

}  // namespace aceline::pipeline
