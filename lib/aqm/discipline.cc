#include "aqm/discipline.h"

#include <cmath>

#include "aqm/registry.h"
#include "aqm/traffic_class.h"

namespace aceline::aqm {
namespace {

void set_ecn(queued_frame& frame, wire::ecn_codepoint ecn) {
    frame.ecn = ecn;
    rewrite_traffic_class(*frame.mbuf, frame.ip_offset, 0xfc, static_cast<uint32_t>(ecn));
}

// Losing one slows no sender. In a queue that signals on every frame, its connection would never open.
bool is_tcp_syn(const queued_frame& frame) {
    constexpr uint32_t flags_at = 13;
    const wire::bytes tcp = frame.tcp_header();
    return !tcp.empty() && (tcp[flags_at] & wire::tcp_flag::syn) != 0;
}

bool is_in_scalable_class(const settings& config, uint8_t traffic_class) {
    if (config.signal == signal::sce) {
        return config.sce_dscp_required ? has_sce_dscp(traffic_class) : (traffic_class & 3) != 0;
    }
    return config.signal == signal::l4s && (traffic_class & 1) != 0;  // ECT(1) and CE (RFC 9331 section 5.1)
}

}  // namespace

queue_context::queue_context(const settings& wanted, frame_store& store, port_statistics& counted,
                             random_source& draws, std::any& table, block_pool* of_lanes)
    : config(wanted),
      frames(store),
      statistics(counted),
      random(draws),
      shared(table),
      lane_memory(of_lanes),
      isolates_flows(type_of(wanted.aqm).isolates_flows) {
    for (size_t i = 0; i < scalable_.size(); ++i) {
        scalable_[i] = is_in_scalable_class(config, static_cast<uint8_t>(i));
    }
}

void discipline::set_rate(bit_rate rate) {
    rate_ = rate;
    byte_limit_ = rate ? std::max<uint64_t>(rate.bytes_in(config().buffer), uint64_t{4} * full_frame)
                       : std::numeric_limits<uint64_t>::max();
    // On a slow link, waiting for one frame to pass is not congestion (RFC 8290 section 5.2.2).
    const duration frame_time = rate ? rate.time_for(full_frame) : duration{};
    target_ = config().target.value_or(std::max(target_of(config()), frame_time * 3 / 2));
    sce_start_ = config().sce.start.value_or(target_ / 2);
    l4s_threshold_ = config().l4s_threshold;
}

void discipline::drop(queued_frame& frame, queue_counter reason) {
    forget(frame);
    refuse(frame, reason);
}

void discipline::refuse(queued_frame& frame, queue_counter reason) {
    context_.counts_for(frame).add(reason);
    tally_.drops += reason == queue_counter::drop_ack_filtered ? 0 : 1;
    rte_pktmbuf_free(context_.frames.release(frame));
}

bool discipline::evict_from(frame_list& list) {
    if (list.empty() || list.front()->own) {
        return false;
    }
    drop(*list.pop(), queue_counter::drop_queue_full);
    return true;
}

bool discipline::mark_ce(queued_frame& frame) {
    if (frame.ecn == wire::ecn_codepoint::not_ect) {
        return false;
    }
    if (frame.ecn != wire::ecn_codepoint::ce) {
        set_ecn(frame, wire::ecn_codepoint::ce);
        ++tally_.ce_marks;
        context_.counts_for(frame).add(queue_counter::ce_marks);
        context_.counts_for(frame).add(queue_counter::ce_marked_bytes, frame.length);
    }
    return true;
}

bool discipline::signal_congestion(queued_frame& frame) {
    if ((config().ecn && mark_ce(frame)) || is_tcp_syn(frame)) {
        return true;
    }
    drop(frame, queue_counter::drop_congestion);
    return false;
}

void discipline::offer_sce(queued_frame& frame, double probability) {
    if (config().signal == signal::sce && frame.scalable && frame.ecn == wire::ecn_codepoint::ect0 &&
        chance(probability)) {
        set_ecn(frame, wire::ecn_codepoint::ect1);
        ++tally_.sce_marks;
        context_.counts_for(frame).add(queue_counter::sce_marks);
    }
}

double discipline::sce_probability(duration delay) const {
    if (delay <= sce_start_) {
        return 0;
    }
    const double along_ramp =
        to_seconds(delay - sce_start_) / to_seconds(std::max(target_ - sce_start_, 1ns));
    switch (config().sce.shape) {
        case sce_shape::ramp:
            return std::min(along_ramp, 1.0);
        case sce_shape::two_part_ramp: {
            const double knee = 1 / std::sqrt(config().sce.crossover_window);
            return delay <= target_
                       ? knee * along_ramp
                       : knee + (1 - knee) * std::min(to_seconds(delay - target_) / to_seconds(target_), 1.0);
        }
        default:
            return 1;
    }
}

}  // namespace aceline::aqm
