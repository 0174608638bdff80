// Initial sequence numbers (RFC 6528) and timestamp offsets (RFC 7323 section 7.1).
#pragma once

#include "base/secret.h"
#include "base/seq32.h"
#include "base/time.h"
#include "tcp/receive/receive_window.h"
#include "wire/flow_key.h"

namespace aceline::tcp {

class isn_generator {
public:
    explicit isn_generator(const secret& key) : key_(key) {}

    struct choice {
        seq32 isn;
        uint32_t timestamp_offset;
    };

    // The clock ticks every 64 ns. With the RFC's 4 microseconds it would fall behind any fast connection.
    choice choose(const wire::flow_key& flow, instant now) const {
        const uint64_t hash = key_.hash(flow);
        seq32 isn{static_cast<uint32_t>(hash + (now.time_since_epoch().count() >> 6))};
        if (flow == reused_flow_) {
            // RFC 9293 section 3.6.1: beyond all that the old connection used.
            isn = later(isn, reused_snd_nxt_ + receive_window::max_field + 2);
        }
        return {isn, static_cast<uint32_t>(hash >> 32)};
    }

    // A TIME-WAIT has just been ended to make way for a new connection.
    void on_reuse(const wire::flow_key& flow, seq32 snd_nxt) {
        reused_flow_ = flow;
        reused_snd_nxt_ = snd_nxt;
    }

private:
    secret key_;
    wire::flow_key reused_flow_;
    seq32 reused_snd_nxt_;
};

}  // namespace aceline::tcp
