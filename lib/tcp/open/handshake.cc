#include "tcp/open/handshake.h"

#include "tcp/open/syn_options.h"
#include "tcp/send/rtt_estimator.h"

namespace aceline::tcp {

handshake::handshake(seq32 isn, const profile& config)
    : ours_{.isn = isn,
            .window_scale = receive_window::scale_for(config.max_buffer),
            .options = options_of(config)} {}

void handshake::impersonate(const syn_offer& original) {
    ours_.isn = original.isn;
    ours_.window_scale = original.window_scale;
    ours_.options &= original.options;
}

void handshake::agree_with(const syn_offer& theirs) {
    ours_.options &= theirs.options;
    theirs_ = theirs;
    theirs_.window_scale = ours_.has(wire::tcp_option::window_scale) ? theirs.window_scale : 0;
}

void handshake::recall(seq32 isn, uint8_t options, uint8_t window_scale) {
    ours_.isn = isn;
    ours_.window_scale = window_scale;
    ours_.options = options;
}

void handshake::choose_mss(const packet::path& route, uint32_t payload_limit) {
    // One peer's tiny MSS is not worth imposing on the other.
    constexpr uint32_t least_shared_payload = 512;
    uint32_t mss = route.mtu - header_overhead(route);
    if (payload_limit != 0) {
        const uint32_t options = ours_.has(wire::tcp_option::timestamps) ? wire::padded_timestamps_length : 0;
        mss = std::min(mss, std::max(payload_limit, least_shared_payload) + options);
    }
    ours_.mss = static_cast<uint16_t>(mss);
}

bool handshake::on_syn_sent(context& ctx) {
    retransmitted_ = deadline_ != never;
    if (!retransmitted_) {
        restart_timer(ctx);
    }
    syn_owed_ = false;
    sent_at_ = ctx.now();
    return retransmitted_;
}

uint32_t handshake::on_timeout(context& ctx) {
    ++timeouts_;
    restart_timer(ctx);
    return timeouts_;
}

void handshake::restart_timer(context& ctx) {
    deadline_ = ctx.now() + rtt_estimator{}.rto(ctx.config().timeouts.min_rto, timeouts_);
    ctx.wake_at(deadline_);
}

// After a retransmission, only a timestamp tells which SYN was answered (RFC 6298 section 3).
std::optional<duration> handshake::rtt_sample(const context& ctx, std::optional<coarse_time> echoed) const {
    if (!retransmitted_) {
        return sent_at_ ? std::optional(ctx.now() - *sent_at_) : std::nullopt;
    }
    if (echoed && ctx.coarse_now().since(*echoed) <= ctx.config().timeouts.connect) {
        return ctx.coarse_now().since(*echoed) + 1ms;
    }
    return std::nullopt;
}

}  // namespace aceline::tcp
