#include "tcp/send/congestion.h"

#include "tcp/send/rate_sampler.h"

namespace aceline::tcp {

void congestion::choose_control(const context& ctx, const ecn::feedback& ecn, const start& from) {
    cc::opening opening{.config = ctx.config().cc,
                        .mss = from.mss,
                        .segments = from.segments,
                        .gets_sce = ecn.gets_sce(),
                        .paced = ctx.config().pacing,
                        .shallow_queue = ctx.config().ecn.sce,
                        .resumed = from.resumed,
                        .seed = ctx.route().hash,
                        .now = ctx.now(),
                        .rtt = from.rtt};
    opening.config.congestion =
        cc::resolve(opening.config, {proxied_, ctx.config().ecn.sce, ecn.supports_l4s()});
    control_ = cc::controller(opening, ctx.env().memory);
}

void congestion::drop_sampler(const context& ctx) {
    if (sampler_ != nullptr) {
        resumes_app_limited_ = sampler_->app_limited();
        ctx.env().memory.destroy(std::exchange(sampler_, nullptr));
    }
}

void congestion::undo(const cc::controller& before, uint32_t mss) {
    control_.undo(before);
    control_.set_mss(mss);
    reduced_ = false;
}

void congestion::sample_departure(const context& ctx, const send_sequence& sequence, const flight& records,
                                  uint32_t in_flight) {
    if (sampler_ == nullptr) {
        // Segments may have left while the control was dormant. One snapshot stands for them all.
        const instant began = records.front().sent_at;
        block_pool& memory = ctx.env().memory;
        sampler_ = memory.make<rate_sampler>(memory, sequence.bytes_acknowledged(),
                                             bool{resumes_app_limited_}, began);
        if (began < ctx.now()) {
            sampler_->on_sent(ctx.now() - 1ns, sequence.snd_nxt(), in_flight);
        }
    }
    sampler_->on_sent(ctx.now(), sequence.snd_nxt(), in_flight);
}

void congestion::on_app_limited(uint32_t in_flight) {
    if (sampler_ != nullptr) {
        sampler_->on_app_limited(in_flight);
    } else {
        resumes_app_limited_ = true;
    }
}

void congestion::on_loss(const context& ctx, uint32_t bytes, instant sent_at) {
    if (sampler_ != nullptr) {
        sampler_->on_lost(bytes);
        control_.on_loss({ctx.now(), bytes, sampler_->since(sent_at), ctx.uses_sack()});
    }
}

cc::reaction congestion::on_ack(cc::ack_event& event, const delivery& delivered,
                                const send_sequence& sequence) {
    event.cwnd_limited = limited_this_round_ || limited_last_round_;
    event.may_reduce = !reduced_;
    if (sampler_ != nullptr) {
        event.sample = sampler_->on_ack(delivered, sequence.snd_una(), event.now, event.min_rtt);
    }
    return control_.on_ack(event);
}

}  // namespace aceline::tcp
