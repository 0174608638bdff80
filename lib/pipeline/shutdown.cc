#include "pipeline/shutdown.h"

#include <algorithm>

namespace aceline::pipeline {
namespace {

constexpr size_t most_flows_per_slice = 64;
constexpr duration longest_burst = 5ms;  // on a shaped port, whose next hop may have a short queue
constexpr duration step_time = 500us;
constexpr uint64_t reset_wire_bytes = 90;
// About a second. It is counted in steps, so that a worker that was off its CPU does not blame the port.
constexpr uint32_t steps_until_stalled = 2000;
// After this the resets wait for neither the rate nor the port. systemd allows 90 s for a stop.
constexpr duration most_time_to_reset = 60s;
constexpr duration most_time_to_linger = 5s;
constexpr duration most_time_for_queues = 1s;
constexpr duration most_time_without_confirmation = 1500ms;  // long enough for a second probe

}  // namespace

shutdown::shutdown(const shutdown_options& options, const std::vector<bit_rate>& rates, tcp::stack& tcp,
                   service::host& services, output& out)
    : tcp_(tcp),
      services_(services),
      out_(out),
      ports_down_(options.ports_down),
      flows_per_slice_(most_flows_per_slice) {
    for (size_t i = 0; i < rates.size(); ++i) {
        ports_.push_back({rates[i]});
        if (rates[i]) {
            flows_per_slice_ =
                std::clamp<size_t>(rates[i].bytes_in(longest_burst) / reset_wire_bytes, 1, flows_per_slice_);
        }
        out.ports()[i]->send_resets_past_queue();
    }
    services.begin_shutdown(options.confirm_resets);
    // An end that has missed some data answers our reset with a challenge ACK (RFC 5961 section 3.2). Only
    // our reply to that ACK closes it, so no reply may be withheld.
    tcp::limits limits = tcp.limits();
    limits.resets_per_second = std::max(limits.resets_per_second, 1'000'000U);
    tcp.reconfigure(limits);
}

void shutdown::poll(instant now) {
    if (now < next_deadline()) {
        return;
    }
    began_ = std::min(began_, now);
    next_step_ = now + step_time;
    if (all_reset_at_ != never) {
        progress_.finished = is_quiet(now);
    } else if (!slice_has_left(now)) {
        return;
    } else if (cursor_) {
        reset_slice(now);
    } else {
        all_reset_at_ = last_reset_at_ = last_confirmed_at_ = now;
    }
}

// True once every port has taken its resets or has stalled. It then counts the slice's flows.
bool shutdown::slice_has_left(instant now) {
    uint32_t failed = ports_down_;
    bool waiting = false;
    for (uint16_t i = 0; i < static_cast<uint16_t>(ports_.size()); ++i) {
        port_state& port = ports_[i];
        if (out_.port(i).counts()[port_counter::tx_packets] >= port.slice_end) {
            port.steps_waited = 0;
        } else if ((failed >> i & 1) != 0 || ++port.steps_waited > steps_until_stalled ||
                   now - began_ > most_time_to_reset) {
            failed |= 1U << i;
        } else {
            waiting = true;
        }
    }
    if (waiting) {
        return false;
    }
    for (const uint32_t used : slice_) {
        ++((used & failed) == 0 ? progress_.flows_reset : progress_.flows_not_reset);
    }
    slice_.clear();
    return true;
}

void shutdown::reset_slice(instant now) {
    std::vector<service::flow_report> flows;
    const uint64_t next = services_.reset_flows(*cursor_, flows_per_slice_, flows);
    cursor_ = next == 0 ? std::nullopt : std::optional(next);

    std::vector<uint64_t> resets(ports_.size());
    for (const service::flow_report& flow : flows) {
        uint32_t& used = slice_.emplace_back();
        for (const tcp::leg_report* leg : {&flow.client, flow.server ? &*flow.server : nullptr}) {
            if (leg != nullptr) {
                ++resets[leg->key.zone.port()];
                used |= 1U << leg->key.zone.port();
                longest_rtt_ = std::max(longest_rtt_, leg->rtt);
            }
        }
    }
    for (uint16_t i = 0; i < static_cast<uint16_t>(ports_.size()); ++i) {
        ports_[i].slice_end = out_.port(i).counts()[port_counter::tx_packets] + out_.port(i).waiting();
        if (ports_[i].rate && now - began_ < most_time_to_reset) {
            next_step_ = std::max(next_step_, now + ports_[i].rate.time_for(resets[i] * reset_wire_bytes));
        }
    }
}

// Whether no end still needs an answer from us, and our queues have emptied.
bool shutdown::is_quiet(instant now) {
    const uint64_t resets = tcp_[tcp::counter::resets_sent];
    last_reset_at_ = std::exchange(resets_sent_, resets) != resets ? now : last_reset_at_;
    const size_t orphans = services_.orphan_count();
    last_confirmed_at_ = std::exchange(orphans_, orphans) != orphans ? now : last_confirmed_at_;

    const duration time_to_answer = progress_.flows_reset == 0 ? duration{} : 2 * longest_rtt_ + 50ms;
    const bool queues_empty = std::ranges::all_of(
        out_.ports(), [&](const auto& port) { return port->next_deadline(now) == never; });
    return now - all_reset_at_ >= most_time_to_linger ||
           (now - last_reset_at_ >= time_to_answer &&
            (queues_empty || now - all_reset_at_ >= most_time_for_queues) &&
            (orphans == 0 || now - last_confirmed_at_ >= most_time_without_confirmation));
}

}  // namespace aceline::pipeline
