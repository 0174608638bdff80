#include "app/analyze/stream.h"

namespace aceline::analyze {
namespace {

using wire::ecn_codepoint;
namespace tcp_flag = wire::tcp_flag;

// Beyond these the oldest range is forgotten, which only weakens the checks. The first bounds the memory of a
// capture that lacks the ACKs.
constexpr size_t most_ranges_before_an_ack = 256;
constexpr size_t most_ranges = 1 << 18;
constexpr uint32_t largest_window = 1 << 30;

uint32_t packets_in(uint32_t bytes, uint32_t segment_size) {
    return bytes <= segment_size ? 1 : (bytes + segment_size - 1) / segment_size;
}

// Moves `highest` up to `value`, and returns the sign of the step.
int raise_to(std::optional<seq32>& highest, seq32 value) {
    if (!highest || value.after(*highest)) {
        highest = value;
        return 1;
    }
    return value == *highest ? 0 : -1;
}

}  // namespace

uint8_t traits_of(const segment& sent) {
    const bool ect_control = sent.payload == 0 && sent.ip.ecn != ecn_codepoint::not_ect;
    return static_cast<uint8_t>((sent.tcp.has(tcp_flag::ae) ? bit_of(trait::ae_flag) : 0) |
                                (sent.has_accecn_option() ? bit_of(trait::accecn_option) : 0) |
                                (ect_control ? bit_of(trait::ect_without_payload) : 0));
}

freshness stream::order(const segment& sent) {
    const wire::tcp_options& options = sent.tcp.options;
    const int by_ack = raise_to(highest_ack_sent_, sent.tcp.ack);
    const int by_time =
        options.has(wire::tcp_option::timestamps) ? raise_to(highest_timestamp_, {options.timestamp}) : 0;
    const int by_sequence = raise_to(highest_end_, sent.end());
    bool sacks_more = false;
    for (const wire::sack_block& block : options.sack_blocks()) {
        sacks_more =
            (block.end.after(sent.tcp.ack) && raise_to(highest_sacked_, block.end) > 0) || sacks_more;
    }
    raise_to(highest_sacked_, sent.tcp.ack);
    if (by_ack != 0 || by_time != 0) {
        return (by_ack != 0 ? by_ack : by_time) > 0 ? freshness::newest : freshness::superseded;
    }
    return by_sequence > 0 || sacks_more ? freshness::newest : freshness::unordered;
}

void stream::add(const segment& sent, uint32_t segment_size) {
    if (sent.tcp.options.has(wire::tcp_option::timestamps)) {
        raise_to(latest_timestamp_, {sent.tcp.options.timestamp});
    }
    if (sent.tcp.has(tcp_flag::syn)) {
        syn_seen_ = true;
        last_syn_was_ect_ = sent.ip.ecn != ecn_codepoint::not_ect;
        if (last_syn_was_ect_) {
            ect_syns_.note(sent.frame);
        }
        seen_.capable_syn_ack |= sent.is_syn_ack() && sent.ip.ecn != ecn_codepoint::not_ect;
        // RFC 9768 section 3.2.2.2: a marked SYN is not counted, and marked SYN/ACKs count once.
        if (sent.is_syn_ack() && sent.ip.ecn == ecn_codepoint::ce &&
            !std::exchange(ce_syn_ack_counted_, true)) {
            ++seen_.marks.ce_packets;
        }
        record(sent, sent.tcp.seq, 1 + sent.payload, 0);
        return;
    }
    segment_size = std::max(1U, segment_size == 0 ? sent.payload : std::min(segment_size, sent.payload));
    count(sent, segment_size);
    record(sent, sent.tcp.seq, sent.payload, segment_size);
    if (sent.tcp.has(tcp_flag::fin)) {
        fin_sent_ = true;
        record(sent, sent.tcp.seq + sent.payload, 1, 0);
    }
}

void stream::count(const segment& sent, uint32_t segment_size) {
    const uint32_t packets = packets_in(sent.payload, segment_size);
    seen_.packets += packets;
    seen_.control_packets += sent.payload == 0 ? 1 : 0;
    seen_.capable_packets += sent.ip.ecn != ecn_codepoint::not_ect ? packets : 0;
    seen_.bytes += sent.payload;
    seen_.largest_segment = std::max(seen_.largest_segment, std::min(segment_size, sent.payload));
    if (sent.ip.ecn == ecn_codepoint::ce) {
        seen_.marks.ce_packets += packets;
        seen_.marks.ce_bytes += sent.payload;
    } else if (sent.ip.ecn == ecn_codepoint::ect0) {
        seen_.marks.ect0_bytes += sent.payload;
    } else if (sent.ip.ecn == ecn_codepoint::ect1) {
        seen_.marks.ect1_bytes += sent.payload;
    }
}

void stream::record(const segment& sent, seq32 start, uint32_t length, uint32_t segment_size) {
    if (!next_) {
        next_ = start;
    }
    if (length == 0 || !is_near(start)) {
        return;
    }
    range copy{sent.time, sent.frame, start, length, 0, segment_size, bit_of(sent.ip.ecn), traits_of(sent)};
    const seq32 end = start + length;
    if (start.before(*next_)) {
        record_repeat(copy);
        if (!end.after(*next_)) {
            return;
        }
        copy.start = *next_;
        copy.length = end.since(*next_);
        copy.disturbed = true;
    } else if (start != *next_) {
        const uint32_t gap = start.since(*next_);
        in_flight_.push_back(
            {sent.time, sent.frame, *next_, gap, gap, std::max(seen_.largest_segment, 1U), 0, 0, true});
    }
    in_flight_.push_back(copy);
    next_ = end;
    while (in_flight_.size() > (acknowledged_ ? most_ranges : most_ranges_before_an_ack) ||
           end.since(in_flight_.front().start) > largest_window + length) {
        in_flight_.pop_front();
    }
}

void stream::record_repeat(const range& copy) {
    const seq32 end = copy.start + copy.length;
    auto overlap = std::ranges::partition_point(
        in_flight_, [&](const range& each) { return !(each.start + each.length).after(copy.start); });
    uint8_t earlier_traits = 0;
    for (; overlap != in_flight_.end() && overlap->start.before(end); ++overlap) {
        const uint32_t shared =
            earlier(end, overlap->start + overlap->length).since(later(copy.start, overlap->start));
        overlap->unseen -= std::min(overlap->unseen, shared);
        overlap->codepoints |= copy.codepoints;
        overlap->disturbed = true;
        earlier_traits |= std::exchange(overlap->traits, copy.traits);
    }
    abandoned_traits_ |= static_cast<uint8_t>(earlier_traits & ~copy.traits);
    for (size_t i = 0; i < resent_with_.size(); ++i) {
        if ((earlier_traits >> i & 1) != 0) {
            resent_with_[i].note(copy.frame);
        }
    }
}

coverage stream::acknowledge(const segment& carrier) {
    const wire::tcp_options& options = carrier.tcp.options;
    if (latest_timestamp_ && options.has(wire::tcp_option::timestamps) &&
        seq32{options.timestamp_echo}.after(*latest_timestamp_)) {
        unseen_echoed_ = true;
    }
    const seq32 ack = carrier.tcp.ack;
    coverage covered;
    if (!next_ || !is_near(ack) || raise_to(acknowledged_, ack) <= 0) {
        return covered;
    }
    while (!in_flight_.empty() && in_flight_.front().start.before(ack)) {
        range& oldest = in_flight_.front();
        range part = oldest;
        part.length = std::min(oldest.length, ack.since(oldest.start));
        oldest.start += part.length;
        oldest.length -= part.length;
        // Which bytes of a gap were seen is not kept: take it that the first ones were.
        oldest.unseen = std::min(oldest.unseen, oldest.length);
        part.unseen -= oldest.unseen;
        credit(part, covered);
        if (oldest.length == 0) {
            in_flight_.pop_front();
        }
    }
    if (ack.after(*next_)) {
        const uint32_t gap = ack.since(*next_);
        credit({.length = gap,
                .unseen = gap,
                .segment_size = std::max(seen_.largest_segment, 1U),
                .disturbed = true},
               covered);
        next_ = ack;
    }
    return covered;
}

void stream::credit(const range& part, coverage& covered) {
    delivered_traits_ |= part.traits;
    delivered_any_ = true;
    if (part.segment_size == 0) {
        return;
    }
    const uint32_t packets = packets_in(part.length, part.segment_size);
    arrived_.packets += packets;
    arrived_.bytes += part.length;
    arrived_.unseen_bytes += part.unseen;
    covered.packets += packets;
    covered.bytes += part.length;
    covered.ends_in_ce = part.codepoints == bit_of(ecn_codepoint::ce);
    covered.has_gap = covered.has_gap || part.unseen != 0;
    covered.after_loss = covered.after_loss || part.disturbed;
    if (covered.ce_packets == 0) {
        covered.mark_time = part.time;
    }
    if (part.unseen != 0 || (part.codepoints & bit_of(ecn_codepoint::not_ect)) != 0) {
        return;
    }
    arrived_.capable_bytes += part.length;
    if (part.codepoints == bit_of(ecn_codepoint::ce)) {
        // A retransmission may join segments, and an ACK may end within one.
        const uint32_t marks = part.disturbed || part.length < part.segment_size ? 0 : packets;
        arrived_.ce_bytes += part.length;
        arrived_.ce_packets += marks;
        covered.first_ce_frame = covered.ce_packets == 0 ? part.frame : covered.first_ce_frame;
        covered.ce_packets += marks;
    }
}

bool stream::is_near(seq32 number) const {
    return next_ && number.within(*next_ - largest_window / 2, largest_window);
}

bool stream::repeats_acknowledged(const segment& sent) const {
    return sent.payload > 1 && acknowledged_ && !sent.end().after(*acknowledged_);
}

evidence stream::blocked(trait what) const {
    constexpr uint64_t more_than_bad_luck = 3;
    // A path may refuse ECT on a SYN and still pass it on a FIN.
    if (what == trait::ect_without_payload && ect_syns_.count >= 2 && !last_syn_was_ect_ && delivered_any_) {
        return ect_syns_;
    }
    const evidence& resent = resent_with_[static_cast<size_t>(what)];
    const bool gave_up = (abandoned_traits_ & bit_of(what)) != 0 || resent.count >= more_than_bad_luck;
    return delivered_any_ && (delivered_traits_ & bit_of(what)) == 0 && gave_up ? resent : evidence{};
}

}  // namespace aceline::analyze
