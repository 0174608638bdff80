#include "app/replay/recorded_peer.h"

namespace aceline::replay {
namespace {

namespace flag = wire::tcp_flag;

// How long the peer takes over an ACK that we make for it.
constexpr duration ack_delay = 100us;
// A peer that has closed and fallen silent had read the whole reply. Ours may be somewhat longer, by its
// headers for instance.
constexpr duration silence = 200ms;
constexpr uint32_t slack_after_fin = 64 << 10;

}  // namespace

void recorded_peer::on_ours(const analyze::segment& sent) {
    const wire::tcp_header& header = sent.tcp;
    if (header.has(flag::rst)) {
        reset_ = true;
        return;
    }
    our_fin_sent_ = our_fin_sent_ || header.has(flag::fin);
    const bool syn = header.has(flag::syn);
    if (syn && !answers(header.seq)) {
        our_endpoint_ = sent.source();
        our_isn_ = our_next_ = recorded_ack_ = delivered_ack_ = header.seq;
        our_window_scale_ = header.options.has(wire::tcp_option::window_scale)
                                ? std::min<uint8_t>(header.options.window_scale, 14)
                                : 0;
    }
    if (header.has(flag::ack)) {
        const seq32 end =
            header.ack + (uint32_t{header.window} << (syn || !scales_windows_ ? 0 : our_window_scale_));
        our_window_end_ = later(our_window_end_.value_or(end), end);
    }
    // RFC 7323 section 4.3: an ACK echoes the oldest segment that it is the first to cover.
    if (header.seq == delivered_ack_) {
        echo_ = header.options.timestamp;
    }
    if (sent.end().after(our_next_)) {
        our_timestamps_.emplace_back(header.seq, header.options.timestamp);
        our_next_ = sent.end();
    }
}

bool recorded_peer::must_wait(const analyze::segment& next) const {
    if (reset_ || next.is_syn()) {
        return false;
    }
    if (!our_isn_) {
        return true;
    }
    return next.payload != 0 && (!our_window_end_ || (next.tcp.seq + next.payload).after(*our_window_end_));
}

std::optional<recorded_frame> recorded_peer::take(instant now) {
    if (waiting_.empty() || must_wait(*waiting_.front().segment)) {
        return std::nullopt;
    }
    recorded_frame frame = std::move(waiting_.front());
    waiting_.pop_front();
    last_delivery_ = now;
    const analyze::segment& segment = *frame.segment;
    if (segment.tcp.has(flag::syn)) {
        scales_windows_ = segment.tcp.options.has(wire::tcp_option::window_scale);
    }
    if (our_isn_) {
        translate(frame);
    }
    return frame;
}

void recorded_peer::translate(recorded_frame& frame) {
    analyze::segment& segment = *frame.segment;
    wire::tcp_header& header = segment.tcp;
    segment.ip.destination = our_endpoint_->address;
    header.destination_port = our_endpoint_->port;
    if (header.has(flag::ack)) {
        // The first ACK is that of the recorded SYN or SYN/ACK.
        shift_ = shift_.value_or((*our_isn_ + 1).since(header.ack));
        recorded_ack_ = later(recorded_ack_, header.ack + *shift_);
        header.ack = earlier(header.ack + *shift_, our_next_);
        for (size_t i = 0; i < header.options.sack_count; ++i) {
            header.options.sack[i].start += *shift_;
            header.options.sack[i].end += *shift_;
        }
        acknowledge(segment);
    }
    frame.store();
    reset_ = reset_ || header.has(flag::rst);
    if (header.has(flag::ack) && !header.has(flag::syn)) {
        fin_delivered_ = fin_delivered_ || header.has(flag::fin);
        next_ = last_ ? later(next_, segment.end()) : segment.end();
        last_ = frame.part(0, 0);
    }
}

void recorded_peer::acknowledge(analyze::segment& reply) {
    if (!our_timestamps_.empty() && our_timestamps_.front().first.before(reply.tcp.ack)) {
        echo_ = later({echo_}, {our_timestamps_.front().second}).raw;
    }
    while (!our_timestamps_.empty() && our_timestamps_.front().first.before(reply.tcp.ack)) {
        our_timestamps_.pop_front();
    }
    // Our own ACKs may have run ahead of the recorded ones, and those must not look stale.
    reply.tcp.ack = delivered_ack_ = later(delivered_ack_, reply.tcp.ack);
    reply.tcp.options.timestamp_echo = echo_;
}

seq32 recorded_peer::ack_limit(bool silent) const {
    return earlier(recorded_ack_ + (fin_delivered_ && silent ? slack_after_fin : 0), our_next_);
}

instant recorded_peer::ack_due(instant now, bool recording_ended) const {
    if (!last_ || reset_ || !ack_limit(true).after(delivered_ack_)) {
        return never;
    }
    const bool owed_already = ack_limit(recording_ended).after(delivered_ack_);
    return owed_already ? now + ack_delay : std::max(now + ack_delay, last_delivery_ + silence);
}

std::optional<recorded_frame> recorded_peer::make_ack(instant now, bool recording_ended) {
    const seq32 limit = ack_limit(recording_ended || now >= last_delivery_ + silence);
    if (reset_ || !limit.after(delivered_ack_)) {
        return std::nullopt;
    }
    recorded_frame ack = *last_;
    analyze::segment& segment = *ack.segment;
    segment.tcp.flags &= static_cast<uint16_t>(~(flag::fin | flag::psh));
    segment.tcp.seq = next_;
    segment.tcp.ack = limit;
    acknowledge(segment);
    ack.store();
    return ack;
}

}  // namespace aceline::replay
