// How circuits share nodes, on any number of workers, without a scheduler for each node.
//
// A lane books its next turn on the clock of every node above it, and sends when the last of those bookings
// begins. Then it books again. A full node's clock thus serves all busy circuits in a cycle, as deficit round
// robin does, whichever workers they are on. The wait that a lane finds is the length of that round. From it
// follows the size of the next turn: what the guarantee sends in a round, and a part in proportion to the
// plan. As rounds grow towards the horizon that part fades, so that oversold guarantees get all of the node,
// in proportion.
#pragma once

#include "subscribers/store.h"

namespace aceline::aqm {

// What a lane remembers of its turns. Times that are floats are nanoseconds.
struct turn_state {
    instant due{};         // of its next turn
    instant paid_until{};  // its last turn lasts until then, at its share of the nodes
    instant slot_end{};    // the end of its booking at the fullest node, if that is sooner
    instant plan_end{};    // and of that on the circuit's clock
    float quantum = 0;     // bytes that it gets in a round; 0 unless a node holds it back
    float round = 0;
};

struct booking {
    subscribers::circuit_limit& circuit;
    subscribers::direction way;
    const subscribers::sharing_scale& scale;
    float bytes;
    float part;       // of the circuit that is this lane's, if all of its lanes are busy
    instant from;     // or later
    bool after_idle;  // the lane had nothing to send
};

// One worker's bookings on one port.
class turn_booker {
public:
    turn_booker(subscribers::store& circuits, subscribers::node_limit& port)
        : circuits_(circuits), port_(port) {}

    // Whether other workers book on the same clocks.
    void set_shared(bool shared) { shared_ = shared; }
    bool shared() const { return shared_; }

    // The least rate on the way of a circuit's frames; none if nothing limits them.
    bit_rate rate_of(const subscribers::circuit_limit& circuit, subscribers::direction way) const;

    // Sets when the bytes are due.
    void book(turn_state& turn, const booking& wanted, instant now);
    // Call it after each burst.
    void settle();

private:
    // The booking at the node that makes a lane wait longest.
    struct slot {
        float wait = 0;
        float length = 0;
        instant end{};
    };
    // Short bookings on a fast node are gathered, or the workers would spend their time passing its cache
    // line.
    struct gathered {
        subscribers::node_limit* node = nullptr;
        instant free_at{};
        instant busy_since{};
        duration unbooked{};
    };

    void book_plan(turn_state& turn, const booking& wanted, instant earliest);
    void book_node(subscribers::node_limit& node, float bytes, instant from, instant base, slot& longest);
    std::pair<instant, instant> book_shared(subscribers::node_limit& node, instant from, duration cost);
    // Rounds up or down, so that fractions of a nanosecond add up right.
    duration whole(float nanoseconds) const {
        return duration{static_cast<int64_t>(double{nanoseconds} + dither_)};
    }

    subscribers::store& circuits_;
    subscribers::node_limit& port_;
    bool shared_ = false;
    uint32_t draws_ = 0;
    double dither_ = 0;
    std::array<gathered, 8> gathered_;
    size_t gathered_count_ = 0;
};

}  // namespace aceline::aqm
