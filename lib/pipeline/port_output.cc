#include "pipeline/port_output.h"

#include <algorithm>

#include "offload/joiner.h"

namespace aceline::pipeline {
namespace {

// Our senders pause once this many of their segments wait for the NIC. Bridged frames do not count, so that
// neither kind of traffic can starve the other.
constexpr size_t own_segments_limit = 128;
constexpr duration full_nic_retry = 20us;
// A queue that is not shaped could otherwise keep the worker from receiving.
constexpr size_t dequeues_per_flush = 16;

uint64_t bytes_in(frame_span frames) {
    uint64_t bytes = 0;
    for (const rte_mbuf* frame : frames) {
        bytes += frame->pkt_len;
    }
    return bytes;
}

}  // namespace

port_output::port_output(uint16_t index, uint16_t mtu, const port_attachment& port,
                         const aqm::prepared_egress& queue, std::shared_ptr<aqm::shared_budget> budget,
                         uint64_t seed, packet::pool& buffers, stage_counters& counts,
                         std::pmr::memory_resource& memory)
    : index_(index),
      mtu_(mtu),
      port_(port),
      stage_counts_(counts),
      segmenter_(port.offloads, buffers, counts.offload),
      egress_(queue, std::move(budget), seed, memory),
      queues_(!egress_.transparent()) {}

port_output::~port_output() {
    rte_pktmbuf_free_bulk(backlog_.data() + head_, static_cast<unsigned>(waiting()));
}

void port_output::reconfigure(aqm::prepared_egress& change, instant now) {
    egress_.reconfigure(change, now);
    queues_ = !egress_.transparent();
    sender_may_go_ = true;
}

bool port_output::is_full() {
    const bool full = !queues_ && own_segments_ >= own_segments_limit;
    sender_waits_ = sender_waits_ || full;
    return full;
}

uint32_t port_output::room_for(const aqm::own_flow& flow) {
    const uint32_t most = port_.offloads.super_segments ? tcp::outgoing::max_slices : 1;
    if (!queues_) {
        return is_full() ? 0 : most;
    }
    const uint32_t room = egress_.room_for(flow);
    sender_waits_ = sender_waits_ || room == 0;
    return std::min(room, most);
}

bool port_output::has_room_for_sparse(const aqm::own_flow& flow, bool is_short) {
    return queues_ ? egress_.has_room_for_sparse(flow, is_short)
                   : is_short && own_segments_ < 2 * own_segments_limit;
}

cc::shaping port_output::shaping_of(const aqm::own_flow& flow) {
    if (!queues_) {
        return {};
    }
    const aqm::flow_standing found = egress_.standing_of(flow);
    return {static_cast<double>(found.rate.bits_per_second) / 8, found.queued, found.room, found.wait,
            found.retry};
}

void port_output::send(const packet::path& route, const tcp::outgoing& segments,
                       const wire::ip_address* uploader, instant now) {
    if (queues_ && !(resets_skip_queue_ && segments.header.has(wire::tcp_flag::rst))) {
        // Any host can provoke a SYN/ACK or a reset, so a full queue may drop these like bridged frames.
        const aqm::origin from = segments.header.has(wire::tcp_flag::syn | wire::tcp_flag::rst)
                                     ? aqm::origin::forwarded
                                     : aqm::origin::own;
        std::array<rte_mbuf*, offload::segmenter::max_frames> frames;
        for (rte_mbuf* frame :
             std::span(frames).first(segmenter_.wire_segments(route, segments, frames.data()))) {
            egress_.enqueue(packet::buffer(frame), route.hash, now, from, uploader);
        }
        return;
    }
    const size_t most = std::max<size_t>(segments.payload.size(), 1);
    if (waiting() + most > backlog_size) [[unlikely]] {
        counts_.add(port_counter::drop_tx_backlog_full, most);
        return;
    }
    const size_t made = segmenter_.for_nic(route, segments, make_room(most));
    if (!segments.payload.empty() && made != 0) {
        own_segments_ += segments.payload.size();
        frames_until_own_sent_ = waiting() + made;
    }
    added(made, now);
}

void port_output::pass(frame_span frames, size_t limit, instant now) {
    const size_t kept = std::min(frames.size(), limit - std::min(limit, waiting()));
    if (kept < frames.size()) [[unlikely]] {
        counts_.add(port_counter::drop_tx_backlog_full, frames.size() - kept);
        rte_pktmbuf_free_bulk(&frames[kept], static_cast<unsigned>(frames.size() - kept));
    }
    std::copy_n(frames.begin(), kept, make_room(kept));
    added(kept, now);
}

void port_output::enqueue(packet::buffer frame, uint32_t flow_hash, instant now) {
    frame->tso_segsz = 0;  // keeps the joiner from merging it
    egress_.enqueue(std::move(frame), flow_hash, now);
}

rte_mbuf** port_output::make_room(size_t frames) {
    if (tail_ + frames > backlog_size) [[unlikely]] {
        std::copy(backlog_.begin() + head_, backlog_.begin() + tail_, backlog_.begin());
        tail_ -= head_;
        offered_ -= head_;
        head_ = 0;
    }
    return backlog_.data() + tail_;
}

// A full burst leaves at once, while its frames are in the cache.
void port_output::added(size_t frames, instant now) {
    tail_ += frames;
    if (!nic_full_ && (waiting() >= burst_size || own_segments_ >= burst_size)) {
        transmit(now);
    }
}

void port_output::transmit(instant now) {
    while (waiting() != 0 && !nic_full_) {
        const frame_span burst(&backlog_[head_], std::min(waiting(), offer_size_));
        const size_t end = head_ + burst.size();
        if (tap_ != nullptr && offered_ < end) [[unlikely]] {
            tap_->on_frames(index_, true, burst.subspan(offered_ - head_), now);
        }
        offered_ = std::max(offered_, end);
        uint64_t bytes = bytes_in(burst);  // the NIC may free what it takes
        const size_t taken = port_.queue->transmit(burst);
        if (taken < burst.size()) {
            bytes -= bytes_in(burst.subspan(taken));
            counts_.add(port_counter::tx_ring_full);
            nic_full_ = true;
        }
        offer_size_ = nic_full_ ? smallest_offer : std::min(2 * offer_size_, largest_offer);
        counts_.add(port_counter::tx_packets, taken);
        counts_.add(port_counter::tx_bytes, bytes);
        head_ += taken;
        taken_ += taken;
        frames_until_own_sent_ -= std::min(frames_until_own_sent_, taken);
    }
    if (frames_until_own_sent_ == 0) {
        own_segments_ = 0;
    }
    if (waiting() == 0) {
        head_ = offered_ = tail_ = 0;
    }
}

// Nothing is taken from the queue while the NIC is full, so that the delay builds where the AQM sees it.
void port_output::drain_queue(instant now) {
    for (size_t round = 0; round < dequeues_per_flush && !nic_full_; ++round) {
        const frame_span room(backlog_.data(), burst_size);
        const size_t count = egress_.dequeue(room, now);
        tail_ = port_.offloads.tso.ipv4 || port_.offloads.tso.ipv6
                    ? offload::join_for_tso(room.first(count), port_.offloads, stage_counts_.offload)
                    : count;
        transmit(now);
        if (count < burst_size) {
            break;
        }
    }
    queues_ = !egress_.transparent();
}

size_t port_output::flush(instant now) {
    nic_full_ = false;
    if (waiting() != 0) {
        transmit(now);
    }
    const bool was_queueing = queues_;
    if (queues_) {
        drain_queue(now);
    }
    sender_may_go_ = std::exchange(sender_waits_, false) && (taken_ != 0 || queues_ != was_queueing);
    return std::exchange(taken_, 0);
}

instant port_output::next_deadline(instant now) const {
    if (sender_may_go_ || (waiting() != 0 && !nic_full_)) {
        return now;
    }
    return nic_full_ ? now + full_nic_retry : egress_.next_departure();
}

port_report port_output::report() const {
    port_report made{{}, egress_.report(), relay_delay_};
    counts_.append_to(made.counters, "port");
    made.counters.push_back({"port", "tx_backlog", "Frames that wait for room in the NIC", waiting(), true});
    return made;
}

}  // namespace aceline::pipeline
