#include "aqm/circuits/turns.h"

namespace aceline::aqm {
namespace {

using subscribers::node_limit;

constexpr duration most_made_up = 4ms;
constexpr duration longest_gathered = 2500ns;  // a full frame at 5 Gbit/s

float nanoseconds_in(duration span) {
    return static_cast<float>(span.count());
}

// Bytes that a circuit gets in a round of this length. Even under oversold guarantees, every circuit gets a
// trickle.
float quantum_of(const subscribers::circuit_limit& circuit, const subscribers::sharing_scale& scale,
                 float round, float mean_round) {
    constexpr float trickle = 1.0F / 256;
    const float ns_per_byte = circuit.ns_per_byte;
    const float plan = scale.by_plan && ns_per_byte > 0 ? 1 / ns_per_byte : scale.typical_plan;
    const float fade = mean_round / scale.horizon;
    return std::max(
        circuit.guaranteed * round / std::max(fade, 1.0F) + plan * scale.plan_time * std::max(1 - fade, 0.0F),
        plan * scale.plan_time * trickle);
}

// Returns when the booking begins, and since when the node has been busy by then.
std::pair<instant, instant> book_clock(node_limit& node, instant from, duration cost, bool shared) {
    const instant start = node.clock.book(from, cost, shared);
    const instant busy_since = start == from ? start : instant{node.busy_since};
    node.busy_since = busy_since;
    return {start, busy_since};
}

// The share clock runs in these units, and wraps.
constexpr float share_tick = 256;

uint32_t share_ticks(instant when) {
    return static_cast<uint32_t>(when.time_since_epoch().count() / static_cast<int64_t>(share_tick));
}

// Each of a circuit's lanes takes a part of its quantum. What they use is charged to one clock, which falls
// behind while some of them leave their parts unused. The others' parts grow with that lag. Returns the part
// to take next.
float charge_share(subscribers::circuit_limit& circuit, float part, float cost, float round, instant now) {
    constexpr float longest_lag = 50e6;
    const float gain = 1 / (4 * round + 1);
    const auto most = static_cast<int32_t>(std::min(256 * round, longest_lag) / share_tick);
    uint32_t seen = circuit.share_clock;
    int32_t lag = 0;
    do {
        lag = std::clamp(static_cast<int32_t>(share_ticks(now) - seen), -most, most) -
              // NOLINTNEXTLINE(bugprone-incorrect-roundings): it is never negative
              static_cast<int32_t>(std::min(cost, longest_lag) / share_tick + 0.5F);
    } while (!circuit.share_clock.replace(seen, share_ticks(now) - lag));
    return std::min(part * std::max(1 + gain * share_tick * static_cast<float>(lag), 0.5F), 1.0F);
}

}  // namespace

bit_rate turn_booker::rate_of(const subscribers::circuit_limit& circuit, subscribers::direction way) const {
    float slowest = std::max<float>(circuit.ns_per_byte, port_.ns_per_byte);
    uint32_t above = circuit.parent;
    for (uint32_t depth = 0; above != 0 && depth < subscribers::most_depth; ++depth) {
        const node_limit& node = circuits_.node_at(above, way);
        slowest = std::max<float>(slowest, node.ns_per_byte);
        above = node.parent;
    }
    return subscribers::rate_of(slowest);
}

[[gnu::noinline]] std::pair<instant, instant> turn_booker::book_shared(node_limit& node, instant from,
                                                                       duration cost) {
    if (cost <= longest_gathered || gathered_count_ != 0) {
        const std::span known = std::span(gathered_).first(gathered_count_);
        gathered* own = std::to_address(std::ranges::find(known, &node, &gathered::node));
        if (own == gathered_.data() + gathered_count_ && gathered_count_ != gathered_.size() &&
            cost <= longest_gathered) {
            gathered_[gathered_count_++] = {&node, node.clock.free_at(), node.busy_since};
        }
        if (own != gathered_.data() + gathered_count_) {
            const instant start = std::max(own->free_at, from);
            own->busy_since = start > own->free_at ? start : own->busy_since;
            own->free_at = start + cost;
            own->unbooked += cost;
            return {start, own->busy_since};
        }
    }
    return book_clock(node, from, cost, true);
}

void turn_booker::settle() {
    for (const gathered& own : std::span(gathered_).first(std::exchange(gathered_count_, 0))) {
        own.node->clock.book(own.free_at - own.unbooked, own.unbooked, true);
        if (own.busy_since > instant{own.node->busy_since}) {
            own.node->busy_since = own.busy_since;
        }
    }
}

// A wait counts from the node's last gap at the earliest. Otherwise a late worker would take an idle node for
// a full one.
[[gnu::always_inline]] inline void turn_booker::book_node(node_limit& node, float bytes, instant from,
                                                          instant base, slot& longest) {
    const float length = bytes * node.ns_per_byte;
    if (length == 0) {
        return;
    }
    const duration cost = whole(length);
    const auto [start, busy_since] =
        shared_ ? book_shared(node, from, cost) : book_clock(node, from, cost, false);
    const float wait = std::max(nanoseconds_in(start - std::max(base, busy_since)), 0.0F);
    if (wait + length > longest.wait + longest.length) {
        longest = {wait, length, start + cost};
    }
    if (node.follows) [[unlikely]] {
        node.booked_bytes.add(static_cast<uint64_t>(bytes));
    }
}

// A circuit makes up for a turn that a node has delayed, and for one frame that its sender brought a moment
// late. After a pause a lane need not wait for the circuit's other lanes, as a sparse flow does not in one
// queue.
inline void turn_booker::book_plan(turn_state& turn, const booking& wanted, instant earliest) {
    constexpr float frame = 1514;
    const duration cost = whole(wanted.bytes * wanted.circuit.ns_per_byte);
    const bool refilled_late = wanted.from - turn.plan_end < most_made_up;
    const duration made_up = !wanted.after_idle ? most_made_up
                             : refilled_late
                                 ? std::min(most_made_up, whole(frame * wanted.circuit.ns_per_byte))
                                 : 0s;
    const instant start = wanted.circuit.clock.book(wanted.from - made_up, cost, shared_);
    turn.due = std::max(earliest, wanted.after_idle ? turn.plan_end : start);
    turn.plan_end = start + cost;
}

void turn_booker::book(turn_state& turn, const booking& wanted, instant now) {
    const auto& [circuit, way, scale, bytes, part, from, after_idle] = wanted;
    draws_ += 0x9e3779b9;
    dither_ = draws_ * 0x1p-32;

    slot longest{.end = from};
    const instant base = std::max(from, turn.slot_end);
    const instant earliest = std::min(from, now);
    book_node(port_, bytes, earliest, base, longest);
    uint32_t above = circuit.parent.load(std::memory_order_acquire);
    for (uint32_t depth = 0; above != 0 && depth < subscribers::most_depth; ++depth) {
        node_limit& node = circuits_.node_at(above, way);
        book_node(node, bytes, earliest, base, longest);
        above = node.parent.load(std::memory_order_acquire);
    }

    // Most of the time no node is full, and the plan alone counts.
    const float by_plan = bytes * circuit.ns_per_byte;
    const bool was_held = turn.quantum > 0;
    const float round = longest.wait + longest.length;
    if (!was_held && part == 1 && scale.by_plan && round < std::min(scale.plan_time / 16, by_plan)) {
        turn.round = round;
        book_plan(turn, wanted, from);
        return;
    }
    turn.round += (round - turn.round) / 4;
    const float quantum = quantum_of(circuit, scale, round, turn.round);
    const float by_share = bytes / quantum * longest.wait + std::min(bytes / quantum, 1.0F) * longest.length;
    // Rounds vary, so a lane goes back to its plan's turns only once they have been short for a while.
    const bool is_held = by_share > by_plan || (was_held && 2 * turn.round > quantum * circuit.ns_per_byte);
    const float own_part = part < 1 ? charge_share(circuit, part, by_share, turn.round, from) : 1;
    const float next_quantum = is_held ? own_part * quantum : 0;

    // A turn of one quantum takes one round of the lane's time, and a smaller one takes its part of a round.
    // The turn with which a lane finds a node full may be larger, and still takes one round: it may have been
    // chance.
    const float of_round = std::min(bytes / (was_held ? turn.quantum : quantum), 1.0F);
    // A sender that queues next to nothing leaves its lane empty for moments, and must not lose its share by
    // that.
    const instant start = std::max(was_held ? from - most_made_up : from, turn.paid_until);
    turn.quantum = next_quantum;
    turn.paid_until = start + whole(of_round * round);
    turn.slot_end = std::min(longest.end, turn.paid_until);
    book_plan(turn, wanted, std::max(from, start + whole(of_round * longest.wait)));
}

}  // namespace aceline::aqm
