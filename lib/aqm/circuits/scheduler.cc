#include "aqm/circuits/scheduler.h"

#include "aqm/shaper.h"
#include "aqm/traffic_class.h"

namespace aceline::aqm {
namespace {

constexpr duration sweep_period = 250ms;
constexpr size_t queue_lines = 3;  // of a discipline, that a frame touches

wire::ip_address address_in(const uint8_t* ip, subscribers::direction way) {
    return way == subscribers::down ? wire::destination_in(ip) : wire::source_in(ip);
}

void prefetch_lines(const void* start, size_t lines) {
    for (size_t i = 0; i < lines; ++i) {
        __builtin_prefetch(static_cast<const char*>(start) + 64 * i);
    }
}

}  // namespace

circuit_scheduler::circuit_scheduler(queue_context& context, circuit_source source,
                                     subscribers::node_limit& port)
    : config_(context.config),
      source_(std::move(source)),
      booker_(*source_.store, port),
      lanes_(context, *source_.store, booker_),
      last_slot_(source_.directory->slot_at.find(last_address_)),
      monitor_(*source_.store, context.random.next()) {}

void circuit_scheduler::swap_source(circuit_source& next) {
    std::swap(source_, next);
    last_slot_ = source_.directory->slot_at.find(last_address_);
    follow_at_ = {};
}

lane* circuit_scheduler::add_lane(uint32_t slot, subscribers::direction way) {
    try {
        wheel_.make_room(std::bit_ceil(lanes_.end() + 1));
        chosen_ = lanes_.add(slot, way);
        return &lanes_[chosen_];
    } catch (const std::bad_alloc&) {
        return nullptr;
    }
}

circuit_scheduler::found_slots circuit_scheduler::look_up(std::span<rte_mbuf* const> frames) const {
    const subscribers::prefix_index& index = source_.directory->slot_at;
    std::array<wire::ip_address, most_at_once> addresses;
    for (size_t i = 0; i < frames.size(); ++i) {
        const uint8_t offset = ip_offset_of(*frames[i]);
        addresses[i] =
            offset == 0 ? wire::ip_address{} : address_in(packet::data_of(*frames[i]) + offset, source_.way);
        index.prefetch(addresses[i]);
    }
    found_slots slots{};
    std::array<const lane*, most_at_once> found{};
    for (size_t i = 0; i < frames.size(); ++i) {
        slots[i] = addresses[i].is_unspecified() ? 0 : index.find(addresses[i]);
        if (const uint32_t number = lanes_.find(slots[i], source_.way); number != 0) {
            __builtin_prefetch(found[i] = &lanes_[number]);
        }
    }
    for (const lane* each : std::span(found).first(frames.size())) {
        if (each != nullptr) {
            prefetch_lines(each->main.get(), queue_lines);
        }
    }
    for (size_t i = 0; i < frames.size(); ++i) {
        if (found[i] != nullptr) {
            found[i]->main->prefetch_for(frames[i]->hash.usr);
        }
    }
    return slots;
}

uint32_t circuit_scheduler::find_slot(const queued_frame& frame, const wire::ip_address* uploader) {
    if (frame.ip_offset == 0) [[unlikely]] {
        return 0;
    }
    const wire::ip_address address = uploader != nullptr ? *uploader : address_in(frame.ip(), source_.way);
    const uint32_t slot = slot_at(address);
    if (slot == 0) {
        busiest_others_.add(address, way_of(uploader), frame.length);
    }
    return slot;
}

discipline* circuit_scheduler::queue_for(const queued_frame& frame, circuit_hint hint, instant now) {
    lane* found =
        lane_of(hint.slot != 0 ? hint.slot : find_slot(frame, hint.uploader), way_of(hint.uploader));
    if (found == nullptr) [[unlikely]] {
        return nullptr;
    }
    const auto dscp = static_cast<uint8_t>(frame.traffic_class() >> 2);
    if (booker_.shared()) {
        found->share.count(frame, dscp == dscp_lower_effort);
    }
    if (dscp == dscp_lower_effort || dscp == dscp_non_queue_building) [[unlikely]] {
        return side_queue_for(*found, frame, now);
    }
    return found->main.get();
}

discipline* circuit_scheduler::side_queue_for(lane& of, const queued_frame& frame, instant now) {
    if (!of.side) {
        try {
            lanes_.add_side_queues(of);
        } catch (const std::bad_alloc&) {
            return of.main.get();
        }
    }
    if (frame.traffic_class() >> 2 == dscp_lower_effort) {
        return of.side->lower_effort.get();
    }
    return (builds_no_queue(*of.side->low_latency, frame, now) ? of.side->low_latency : of.main).get();
}

// A flow behaves while it sends no more than a quarter of the circuit's rate, in bursts of a few frames. One
// that does not stays in the main queue until it has slowed down for a while, so that it is seldom reordered.
bool circuit_scheduler::builds_no_queue(const discipline& low_latency, const queued_frame& frame,
                                        instant now) {
    constexpr duration longest_penalty = 500ms;
    if (!low_latency.rate()) {
        return true;
    }
    const bit_rate allowed{low_latency.rate().bits_per_second / 4};
    const duration burst = std::max<duration>(allowed.time_for(uint64_t{4} * full_frame), 4ms);
    instant& paid_until = nqb_paid_until_[frame.flow_hash * 0x9e3779b1U >> 22];
    paid_until = std::clamp(paid_until, now, now + burst + longest_penalty) + allowed.time_for(frame.length);
    return paid_until <= now + burst && low_latency.bytes() < allowed.bytes_in(burst);
}

void circuit_scheduler::added(discipline& queue, const queued_frame& frame, instant now) {
    lane& to = lanes_[chosen_];
    if (longest_queue_ != &queue && (longest_queue_ == nullptr || queue.bytes() > longest_queue_->bytes())) {
        longest_queue_ = &queue;
    }
    const auto size = static_cast<uint16_t>(std::min(framed_length(config_, frame.length), 0xffffU));
    to.frame_size = to.scheduled ? std::max(to.frame_size, size) : size;
    if (!to.scheduled) {
        if (booker_.shared()) {
            to.share.join(*to.limit);
        }
        if (wheel_.next_due() > now) {
            wheel_.skip_to(now);
        }
        to.scheduled = to.after_idle = true;
        to.idle_sweeps = 0;
        to.turn.due = now;
        wheel_.add(chosen_, now);
    }
}

bit_rate circuit_scheduler::share_of(const lane& which) {
    const auto whole = static_cast<double>(which.main->rate().bits_per_second);
    const double bits = which.scheduled && which.turn.quantum > 0
                            ? 8e9 * which.turn.quantum / which.turn.round
                            : whole * which.share.part_of(*which.limit).first;
    return {static_cast<uint64_t>(std::min(bits, whole)) + 1};
}

// A worker that is late serves turns in the order of their times, so it does what it would have done in time.
inline bool circuit_scheduler::collect_due(instant now) {
    constexpr duration most_ahead = 8 * turn_wheel::tick;
    if (due_count_ <= due_.size() / 2 && wheel_.next_due() <= now) {
        const instant until = std::min(now, std::min(next_turn(), now) + most_ahead);
        while (due_count_ < due_.size() && wheel_.next_due() <= until) {
            const uint32_t number = wheel_.pop();
            prefetch_lines(&lanes_[number], sizeof(lane) / 64);
            due_[(due_head_ + due_count_++) % due_.size()] = number;
        }
    }
    return due_count_ != 0;
}

// Fetching a lane takes three steps, each of which needs the one before.
inline void circuit_scheduler::pass_turn() {
    const auto ahead = [&](uint32_t places) { return &lanes_[due_[(due_head_ + places) % due_.size()]]; };
    due_head_ = (due_head_ + 1) % due_.size();
    if (--due_count_ > 9) {
        prefetch_lines(ahead(9)->main.get(), queue_lines);
        __builtin_prefetch(ahead(9)->limit);
        ahead(5)->main->prefetch_flow();
        if (const uint32_t parent = ahead(5)->limit->parent; parent != 0) {
            __builtin_prefetch(&source_.store->node_at(parent, ahead(5)->way));
        }
        ahead(2)->main->prefetch_frame();
    }
}

// The next frame's length is not known, so a lane sends once most of a long one is paid for.
inline bool circuit_scheduler::may_send(const lane& which) const {
    const auto queued = static_cast<uint32_t>(std::min<uint64_t>(which.bytes(), which.frame_size));
    return which.credit > 0 && static_cast<uint32_t>(which.credit) >= queued - queued / 8;
}

// False if the lane has nothing to book, and is now idle.
inline bool circuit_scheduler::book_turn(lane& which, instant now) {
    constexpr float short_burst = 100e3F;  // nanoseconds at the plan's rate
    constexpr float long_burst = 2e6F;
    constexpr float most_bytes = 65536;
    constexpr uint16_t shortest_bulk = 1000;
    constexpr int32_t carried_debt = 128;  // it is not worth a turn of its own

    // Under a full node a lane books one frame ahead, or a sender that queues next to nothing would miss
    // turns.
    const auto queued = static_cast<uint32_t>(std::min<uint64_t>(which.bytes(), 1 << 24));
    const uint32_t needed = queued != 0              ? framed_length(config_, queued)
                            : which.turn.quantum > 0 ? which.frame_size
                                                     : 0;
    const int32_t wanted = static_cast<int32_t>(needed) - which.credit;
    if (queued == 0 && wanted <= carried_debt) {
        const int32_t kept = std::max<int32_t>(which.frame_size, full_frame) +
                             static_cast<int32_t>(std::min(which.turn.quantum, most_bytes));
        which.credit = std::min(which.credit, kept);
        which.scheduled = false;
        return false;
    }
    const subscribers::sharing_scale& scale = source_.directory->scale[which.way];
    const float ns_per_byte = which.limit->ns_per_byte;
    const float plan = ns_per_byte > 0 ? 1 / ns_per_byte : scale.typical_plan;
    const auto [part, lanes] = booker_.shared() ? which.share.part_of(*which.limit) : std::pair(1.0F, 1.0F);
    const auto frame = static_cast<float>(which.frame_size - (lanes == 1 ? which.credit : 0));
    const float turn = which.turn.quantum > 0
                           ? std::min(which.turn.quantum, std::max(4.0F * full_frame, plan * long_burst))
                           : std::max(frame, std::min(plan * short_burst, most_bytes)) * part * lanes;
    // For the same reason it books whole turns of bulk data. The rest of one is sent as it comes.
    const int32_t most = which.turn.quantum > 0 && which.frame_size >= shortest_bulk
                             ? std::max(wanted, static_cast<int32_t>(std::min(turn, most_bytes)))
                             : wanted;
    // NOLINTNEXTLINE(bugprone-incorrect-roundings): it is never negative, and lround is a call
    const int32_t bytes = std::max(std::min(most, static_cast<int32_t>(std::min(turn, 1e9F) + 0.5F)), 1);
    which.credit += bytes;
    booker_.book(which.turn,
                 {*which.limit, which.way, scale, static_cast<float>(bytes), part,
                  std::max(which.turn.due, now - config_.burst), std::exchange(which.after_idle, false)},
                 now);
    return true;
}

inline void circuit_scheduler::count_sent(lane& from, const queued_frame& frame, instant now) {
    uint16_t& alike = from.delays.counts[subscribers::delay_bins::bin_of(now - frame.queued_at)];
    if (const uint32_t epoch = subscribers::epoch_of(now); epoch != from.epoch || alike == UINT16_MAX)
        [[unlikely]] {
        lanes_.publish(from);
        from.epoch = epoch;
    }
    ++alike;
    from.sent_bytes += frame.length;
    if (from.way == subscribers::down && from.slot != 0 && frame.ip_offset != 0 &&
        monitor_.wants(frame.flow_hash)) {
        monitor_.on_departure(packet::first_bytes(*frame.mbuf).subspan(frame.ip_offset), from.slot, now);
    }
}

std::pair<queued_frame*, signal> circuit_scheduler::dequeue(instant now) {
    // Turns that send nothing must not keep the worker from its ports.
    for (int turns = 0; turns < 512 && collect_due(now); ++turns) {
        const uint32_t number = due_[due_head_];
        lane& first = lanes_[number];
        queued_frame* frame = nullptr;
        if (first.turn.due < now + turn_wheel::tick) {
            frame = may_send(first) ? first.dequeue(now) : nullptr;
            if (frame != nullptr) {
                first.credit -= static_cast<int32_t>(framed_length(config_, frame->length));
                first.after_idle = false;
                count_sent(first, *frame, now);
                if (first.bytes() != 0 && may_send(first)) {
                    return {frame, first.main->config().signal};
                }
            }
            const instant was_due = first.turn.due;
            if (book_turn(first, now) && frame == nullptr && first.turn.due <= was_due) {
                continue;
            }
        }
        pass_turn();
        if (first.scheduled) {
            wheel_.add(number, first.turn.due);
        }
        if (frame != nullptr) {
            return {frame, first.main->config().signal};
        }
    }
    return {};
}

void circuit_scheduler::end_burst(instant now) {
    booker_.settle();
    if (now >= std::min(sweep_at_, follow_at_) && !lanes_.empty()) [[unlikely]] {
        if (now >= sweep_at_) {
            sweep(now);
        }
        if (now >= follow_at_) {
            follow_at_ = source_.store->follow_links(*source_.directory, now);
        }
    }
}

// Each lane is visited once in a period, a few at a time.
void circuit_scheduler::sweep(instant now) {
    const uint32_t total = lanes_.end() - 1;
    const uint32_t count = std::min(total, 32U);
    for (uint32_t i = 0; i < count; ++i) {
        const uint32_t number = std::exchange(next_to_sweep_, next_to_sweep_ % total + 1);
        if (const lane& each = lanes_[number]; each.main) {
            each.for_each_queue([&](const discipline& queue) {
                longest_queue_ = longest_queue_ == &queue ? nullptr : longest_queue_;
            });
            lanes_.sweep(number);
        }
    }
    sweep_at_ = now + sweep_period * count / total;
    monitor_.adapt(now);
    if (now >= age_others_at_) {
        busiest_others_.age();
        age_others_at_ = now + 5s;
    }
}

void circuit_scheduler::publish_usage() {
    for (uint32_t number = 1; number < lanes_.end(); ++number) {
        if (lanes_[number].main) {
            lanes_.publish(lanes_[number]);
        }
    }
}

}  // namespace aceline::aqm
