// One run of one script, on one connection. It does no I/O and reads no clock.
#pragma once

#include <functional>

#include "app/conform/checks.h"
#include "app/conform/findings.h"

namespace aceline::conform {

class trial {
public:
    // Puts a segment on the wire, and returns its frame number.
    using sender = std::function<uint64_t(side, const segment&)>;

    // `round_trip` is the least that has been measured so far, if any.
    trial(const script& steps, endpoint client, endpoint server, sender send,
          std::optional<duration> round_trip);

    void receive(side at, const segment& arrived, uint64_t frame, instant now);
    // Takes as many steps as it can.
    void poll(instant now);
    // Resets the connection and leaves the rule untested.
    void abandon(std::string reason, instant now);

    instant next_deadline() const { return deadline_; }
    std::optional<duration> round_trip() const { return round_trip_; }
    // Set once the trial is over.
    const std::optional<verdict>& outcome() const { return outcome_; }

private:
    struct end_state {
        conform::endpoint endpoint;
        size_t cursor = 0;      // the first arrival that no step has looked at
        uint32_t last_ack = 0;  // the acknowledgement number before the cursor
        instant syn_sent = never;
    };

    struct flight {
        uint32_t bytes = 0;
        uint32_t segments = 0;
    };

    // Each returns true when its step is done.
    bool take_step(const step& what, instant now);
    bool send(const step& what, instant now);
    bool await_segment(const step& wanted, instant now);
    bool check_all(const step& wanted, instant now);
    bool await_flight(const step& wanted, instant now);
    bool judge_flight(const step& wanted, instant now);
    bool await_total(const step& wanted, instant now);

    bool has_timed_out(const step& wanted, instant now);
    bool met(const step& wanted, const std::string& by);
    bool not_met(const step& wanted, const mismatch& why, instant now);
    void finish(result outcome, std::string reason, instant now);
    void transmit(side from, const segment& leaving, instant now);
    void log(side at, bool sent, const segment& any, uint64_t frame, instant now);
    end_state& end_of(side which) { return ends_[static_cast<size_t>(which)]; }

    const script& script_;
    std::array<end_state, 2> ends_;
    sender send_;
    std::optional<duration> round_trip_;

    size_t position_ = 0;
    instant step_began_ = never;
    instant deadline_{};
    uint32_t repetitions_ = 0;
    std::optional<mismatch> last_mismatch_;
    std::optional<flight> flight_;  // of the current step, once it has ended
    uint32_t last_flight_bytes_ = 0;
    std::string last_met_;

    instant began_ = never;
    std::deque<logged_frame> frames_;
    std::optional<verdict> outcome_;
};

}  // namespace aceline::conform
