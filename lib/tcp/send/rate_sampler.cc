#include "tcp/send/rate_sampler.h"

namespace aceline::tcp {

rate_sampler::rate_sampler(block_pool& memory, uint64_t delivered, bool app_limited, instant now)
    : snapshots_(memory),
      delivered_(delivered),
      app_limited_until_(app_limited ? std::max<uint64_t>(delivered, 1) : 0),
      delivered_at_(now),
      first_sent_at_(now) {}

void rate_sampler::on_sent(instant now, seq32 snd_nxt, uint32_t in_flight) {
    if (!snapshots_.empty() && snapshots_.back().sent_at == now) {
        snapshots_.back().snd_nxt = snd_nxt;
        snapshots_.back().in_flight = in_flight;
        return;
    }
    snapshots_.emplace_back(now, first_sent_at_, delivered_at_, delivered_, snd_nxt, in_flight, lost_,
                            app_limited());
}

void rate_sampler::on_app_limited(uint32_t in_flight) {
    app_limited_until_ = std::max<uint64_t>(delivered_ + in_flight, 1);
}

// Without loss it is one of the first few, so the search gallops from the front.
const rate_sampler::snapshot& rate_sampler::snapshot_at(instant sent_at) const {
    const auto time_of = [&](uint32_t index) { return snapshots_.at(snapshots_.head() + index).sent_at; };
    uint32_t low = 0;
    uint32_t high = 0;
    while (high + 1 < snapshots_.size() && time_of(high) < sent_at) {
        low = high + 1;
        high = std::min(2 * high + 1, snapshots_.size() - 1);
    }
    while (low < high) {
        const uint32_t middle = low + (high - low) / 2;
        if (time_of(middle) < sent_at) {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    return snapshots_.at(snapshots_.head() + high);
}

cc::rate_sample rate_sampler::since(const snapshot& then) const {
    return {.delivered = delivered_,
            .prior_delivered = then.delivered,
            .tx_in_flight = then.in_flight,
            .lost = lost_ - then.lost,
            .app_limited = then.app_limited};
}

cc::rate_sample rate_sampler::since(instant sent_at) const {
    return snapshots_.empty() ? cc::rate_sample{} : since(snapshot_at(sent_at));
}

cc::rate_sample rate_sampler::on_ack(const delivery& acked, seq32 snd_una, instant now, duration min_rtt) {
    delivered_ += acked.bytes;
    delivered_at_ = now;
    if (delivered_ > app_limited_until_) {
        app_limited_until_ = 0;
    }
    if (acked.segments == 0 || snapshots_.empty()) {
        return {};
    }
    const snapshot& then = snapshot_at(std::max(acked.newest_sent, acked.newest_resent));
    cc::rate_sample sample = since(then);
    // The longer of the two intervals, so that ACKs that arrive in a bunch cannot overstate the rate.
    const duration interval = std::max(then.sent_at - then.first_sent_at, now - then.delivered_at);
    if (interval >= min_rtt && interval > 0s) {
        sample.rate = static_cast<double>(delivered_ - then.delivered) / to_seconds(interval);
    }
    first_sent_at_ = std::max(first_sent_at_, then.sent_at);
    while (!snapshots_.empty() && !snd_una.before(snapshots_.front().snd_nxt)) {
        snapshots_.pop_front();
    }
    return sample;
}

}  // namespace aceline::tcp
