// Whether packets that carry our AccECN option get through (RFC 9768 section 3.2.3.2.2).
#pragma once

#include "base/archive.h"
#include "wire/tcp.h"

namespace aceline::ecn {

// Most loss is congestion, so the option is first only suspended. It is tried once more when the connection
// has moved on, and given up if that fails too.
class option_path {
public:
    explicit option_path(bool enabled) : state_(enabled ? state::untested : state::disabled) {}

    bool usable() const { return state_ <= state::passed; }
    bool untested() const { return state_ == state::untested; }
    bool retesting() const { return state_ == state::retesting; }
    bool blocked() const { return state_ == state::blocked; }

    void on_sent(const wire::tcp_options& options) {
        last_had_option_ = options.has(wire::tcp_option::accecn);
        if (state_ != state::passed) {
            count_down(options.timestamp);
        }
    }
    // A packet that carried the option was answered.
    void on_delivered() { state_ = untested() ? state::passed : state_; }
    // What seemed to be lost was only delayed.
    void on_false_alarm() { state_ = state_ == state::suspended || retesting() ? state::passed : state_; }
    // An echo of a timestamp sent since the retest began ends it.
    void on_retest_answer(const wire::tcp_options& options);

    // Each of these returns true if the option has just been withdrawn.
    // A packet that was sent to test the path is lost.
    bool on_test_lost();
    // The retransmission timer fired for the `count`th time in a row.
    bool on_timeout(uint32_t count);
    // Data that we had acknowledged came again.
    bool on_duplicate(seq32 seq);

    void persist(archive& ar) {
        state_ = ar.value(1, state_);
        ar.field(2, reference_);
        ar.field(3, duplicates_);
        ar.field(4, countdown_);
        last_had_option_ = ar.value(5, last_had_option_);
        retested_ = ar.value(6, retested_);
    }

private:
    enum class state : uint8_t { untested, retesting, passed, suspended, blocked, disabled };

    void count_down(uint32_t timestamp);
    bool withdraw_after(uint32_t failures);

    // The low bits of the last duplicate's sequence number; in a retest, of the timestamp before it.
    uint16_t reference_ = 0;
    uint8_t duplicates_ = 0;
    uint8_t countdown_ = 0;  // segments until a suspension, or a retest, ends
    state state_ : 3;
    bool last_had_option_ : 1 = false;
    bool retested_ : 1 = false;
};

}  // namespace aceline::ecn
