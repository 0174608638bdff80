#pragma once

#include "base/random.h"
#include "ecn/counters.h"
#include "ecn/host_cache.h"
#include "ecn/policy.h"

namespace aceline::ecn {

// What one worker's connections share.
struct worker_state {
    explicit worker_state(const secret& key) : hosts(key.derive(0)), random(key.derive(1).key[0]) {}

    void append_counters(std::vector<counter_sample>& samples) const {
        events.append_to(samples, "ecn");
        fallbacks.append_to(samples, "ecn_fallback");
    }

    host_cache hosts;
    random_source random;
    counters<counter> events;
    counters<fallback> fallbacks;
};

// Given to each call, so that a connection need not store it.
struct context {
    const policy& config;
    worker_state& worker;
    const wire::ip_address& remote;
    instant now;
};

}  // namespace aceline::ecn
