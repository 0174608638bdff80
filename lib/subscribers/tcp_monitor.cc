#include "subscribers/tcp_monitor.h"

#include "wire/peek.h"

namespace aceline::subscribers {
namespace {

constexpr size_t watched_flows = 8192;
constexpr double most_watched_per_second = 50'000;
constexpr duration probe_spacing = 10ms;
constexpr duration probe_timeout = 5s;
constexpr duration longest_pause = 3ms;
constexpr uint32_t large_segment = 500;

struct seen_segment {
    seen_segment(wire::bytes packet, wire::bytes tcp) : seq{wire::load32(&tcp[4])}, flags(tcp[13]) {
        const auto headers = static_cast<uint32_t>(tcp.data() - packet.data()) + 4U * (tcp[12] >> 4U);
        length = std::max(wire::length_of_packet(packet.data()), headers) - headers;
    }

    bool is_syn() const { return (flags & wire::tcp_flag::syn) != 0; }
    // A keepalive or a window probe may repeat one byte.
    bool has_data() const { return length > 1 && !is_syn(); }

    seq32 seq;
    uint8_t flags;
    uint32_t length;
};

wire::tcp_options options_in(wire::bytes tcp) {
    wire::tcp_header header;
    return wire::parse_tcp(tcp, header) == wire::parse_status::ok ? header.options : wire::tcp_options{};
}

}  // namespace

tcp_monitor::stream::news tcp_monitor::stream::add(seq32 seq, uint32_t length) {
    constexpr uint32_t most_missing = 1U << 26;
    const auto ahead = static_cast<int32_t>(seq.since(highest_));
    if (!begun_ || ahead >= 0 || ahead < -static_cast<int32_t>(most_missing)) {
        const uint32_t missing = missing_ + static_cast<uint32_t>(ahead);
        missing_ = (begun_ && ahead >= 0 && missing < most_missing ? missing : 0) & (most_missing - 1);
        begun_ = true;
        highest_ = seq + length;
        return news::fresh;
    }
    highest_ = (seq + length).after(highest_) ? seq + length : highest_;
    if (missing_ == 0) {
        return news::repeats;
    }
    missing_ = (missing_ - std::min<uint32_t>(missing_, length)) & (most_missing - 1);
    return news::fills_hole;
}

// Both directions of a flow have one place and one tag.
std::pair<tcp_monitor::flow*, uint32_t> tcp_monitor::place_of(wire::bytes packet, wire::bytes tcp) {
    const auto hash_of = [&](const wire::ip_address& address, const uint8_t* port) {
        return fold_multiply(address.words[0] ^ seed_ ^ wire::load16(port),
                             address.words[1] ^ 0x9e3779b97f4a7c15);
    };
    const uint64_t hash = (hash_of(wire::source_in(packet.data()), tcp.data()) +
                           hash_of(wire::destination_in(packet.data()), &tcp[2])) *
                          0xbf58476d1ce4e5b9;
    return {&flows_[(hash >> 40) % watched_flows], static_cast<uint32_t>(hash >> 8)};
}

void tcp_monitor::count_segment(flow& of, bool lost, instant now) {
    if (++of.segments == 16 || lost) {
        circuits_.add_segments(of.slot, std::exchange(of.segments, uint8_t{0}), lost ? 1 : 0, now);
    }
}

void tcp_monitor::on_departure(wire::bytes packet, uint32_t slot, instant now) {
    const wire::bytes tcp = wire::tcp_in(packet);
    if (tcp.empty()) {
        return;
    }
    if (flows_.empty()) [[unlikely]] {
        try {
            flows_.resize(watched_flows);
        } catch (const std::bad_alloc&) {
            return;
        }
    }
    const auto [found, tag] = place_of(packet, tcp);
    const seen_segment segment(packet, tcp);
    const bool is_ours = found->slot == slot && found->tag == tag;
    const bool is_stale = found->epoch + 1 < epoch_of(now);
    if (!is_ours && !is_stale) {
        return;
    }
    if (segment.is_syn()) {
        const bool repeated = is_ours && found->awaited == (segment.seq + 1).raw;
        *found = {.tag = tag,
                  .slot = slot,
                  .probed_at = now,
                  .awaited = (segment.seq + 1).raw,
                  .probing = repeated ? probe::none : probe::data};
        found->down.add(segment.seq, 1);
    } else if (!is_ours || (is_stale && skip_mask_ != 0)) {
        *found = {.tag = tag, .slot = slot};
    }
    flow& of = *found;
    // A flow that ends leaves its place to the next.
    of.epoch = (segment.flags & (wire::tcp_flag::fin | wire::tcp_flag::rst)) != 0 ? 0 : epoch_of(now);
    const bool may_probe = now - of.probed_at >= (of.probing == probe::none ? probe_spacing : probe_timeout);
    if (segment.has_data()) {
        // What fills a hole was lost before it left here. Only what has left before was lost beyond us.
        const stream::news news = of.down.add(segment.seq, segment.length);
        count_segment(of, news == stream::news::repeats, now);
        if (news != stream::news::fresh) {
            of.probing = of.probing == probe::data ? probe::ambiguous_data : of.probing;
        } else if (may_probe) {
            of.probing = probe::data;
            of.awaited = of.down.highest().raw;
            of.probed_at = now;
        }
    } else if (may_probe && of.up_run >= 2) {
        // An upload's sender acknowledges nothing new, but it echoes the timestamps of ACKs.
        if (const wire::tcp_options options = options_in(tcp); options.has(wire::tcp_option::timestamps)) {
            of.probing = probe::timestamp;
            of.awaited = options.timestamp;
            of.probed_at = now;
            of.up_run = 0;
        }
    }
}

void tcp_monitor::on_arrival(wire::bytes packet, instant now) {
    const wire::bytes tcp = wire::tcp_in(packet);
    if (tcp.empty()) {
        return;
    }
    const auto [found, tag] = place_of(packet, tcp);
    if (found->tag != tag || found->slot == 0 || (skip_mask_ != 0 && found->epoch + 1 < epoch_of(now))) {
        return;
    }
    const seen_segment segment(packet, tcp);
    if (segment.has_data()) {
        count_segment(*found, found->up.add(segment.seq, segment.length) == stream::news::fills_hole, now);
    }
    if (found->probing != probe::none && (segment.flags & wire::tcp_flag::ack) != 0) {
        match_probe(*found, tcp, now);
    }
    found->arrived_at = microseconds_of(now);
    found->up_run =
        segment.length >= large_segment ? static_cast<uint8_t>(std::min(found->up_run + 1, 8)) : 0;
}

void tcp_monitor::match_probe(flow& of, wire::bytes tcp, instant now) {
    constexpr uint32_t words_with_timestamps = 8;
    const seq32 awaited{of.awaited};
    const seq32 ack{wire::load32(&tcp[8])};
    bool valid = true;
    bool may_be_late = false;  // the other end may have held its answer back
    if (of.probing == probe::timestamp) {
        const wire::tcp_options options = options_in(tcp);
        if (!options.has(wire::tcp_option::timestamps) || seq32{options.timestamp_echo}.before(awaited)) {
            return;
        }
        // After a pause the sender may have had the probe for a while. The round trip is at least the rest.
        if (const duration pause = (microseconds_of(now) - of.arrived_at) * 1us;
            pause > longest_pause && now - of.probed_at > of.last_rtt_us * 1us + longest_pause) {
            of.probed_at += pause;
            valid = of.last_rtt_us != 0 && now - of.probed_at > of.last_rtt_us * 1us;
        }
    } else if (!ack.before(awaited)) {
        valid = of.probing == probe::data;  // Karn's rule
        may_be_late = ack == of.down.highest();
    } else {
        // With loss the cumulative ACK comes late, and a full queue would go unmeasured without SACK.
        if (const uint32_t words = tcp[12] >> 4U;
            words == 5 || (words == words_with_timestamps && tcp.size() > 22 && tcp[22] == 8)) {
            return;
        }
        const wire::tcp_options options = options_in(tcp);
        if (options.sack_count == 0 || options.sack[0].end.before(awaited)) {
            return;
        }
    }
    of.probing = probe::none;
    const auto rtt_us = static_cast<uint32_t>((now - of.probed_at) / 1us) + 1;
    if (!valid) {
        return;
    }
    if (!may_be_late || of.last_rtt_us == 0 || rtt_us <= of.last_rtt_us + of.last_rtt_us / 4) {
        of.last_rtt_us = rtt_us;
        circuits_.add_rtt(of.slot, of.probed_at, now);
    }
}

void tcp_monitor::adapt(instant now) {
    if (now - adapted_at_ < (departures_ > uint64_t{10'000} * (skip_mask_ + 1) ? 1ms : 200ms)) {
        return;
    }
    const double rate = static_cast<double>(std::exchange(departures_, 0)) / to_seconds(now - adapted_at_);
    const auto wanted =
        std::bit_ceil(static_cast<uint32_t>(std::min(rate / most_watched_per_second, 4095.0)) + 1) - 1;
    // It does not follow every swing of the rate, because a flow that is dropped and taken up again shows
    // holes.
    if (wanted > skip_mask_ || 4 * wanted < skip_mask_) {
        skip_mask_ = wanted;
    }
    adapted_at_ = now;
    rotation_ = epoch_of(now) / 4;
}

}  // namespace aceline::subscribers
