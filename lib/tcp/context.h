// What every part of one connection may use: the worker's environment, the profile, the route, the agreed
// options, and the connection's places in the worker's queues. Parts are handed it, and keep no pointer.
#pragma once

#include "tcp/environment.h"

namespace aceline::tcp {

class context : public table_entry, public paced, public list_hook<has_work>, public waiter, public timer {
public:
    context(environment& env, const profile& config) : table_entry(false), env_(env), config_(config) {}

    environment& env() const { return env_; }
    const profile& config() const { return config_; }
    instant now() const { return env_.now; }
    coarse_time coarse_now() const { return env_.coarse_now; }
    void count(counter which, uint64_t amount = 1) const { env_.count(which, amount); }
    ecn::context ecn_context() const { return {config_.ecn, env_.ecn, key().remote_address, env_.now}; }

    // Of wire::tcp_option: window_scale, sack_permitted and timestamps. None until the peer's SYN has come.
    void agree_on(uint8_t options) { options_ = options; }
    uint8_t agreed_options() const { return options_; }
    bool agreed(uint8_t option) const { return (options_ & option) != 0; }
    bool uses_sack() const { return agreed(wire::tcp_option::sack_permitted); }
    bool uses_timestamps() const { return agreed(wire::tcp_option::timestamps); }
    bool has_timestamp(const wire::tcp_header& header) const {
        return agreed(header.options.present & wire::tcp_option::timestamps);
    }
    uint32_t timestamps_length() const { return uses_timestamps() ? wire::padded_timestamps_length : 0; }

    // The connection has something to do in the next flush.
    void schedule() {
        if (!list_hook<has_work>::linked()) {
            env_.with_work.push_back(*this);
        }
    }
    // All deadlines share one timer. It is only ever moved earlier, so the data path rarely touches the
    // wheel. When it fires, the connection sets it for whichever deadline is next.
    void wake_at(instant when) {
        if (when < deadline()) {
            env_.timers.arm(*this, when);
        }
    }
    void stop_waiting() {
        timer::cancel();
        if (waits_for_room()) {
            env_.line_for(route_.port()).remove(*this);
        }
        env_.pacer.remove(*this);
    }

private:
    environment& env_;
    const profile& config_;
    uint8_t options_ = 0;
};

}  // namespace aceline::tcp
