#include "app/conform/endpoint.h"

#include <bit>
#include <utility>

namespace aceline::conform {
namespace {

namespace flag = wire::tcp_flag;
using wire::ecn_codepoint;

constexpr uint32_t default_data_length = 100;
constexpr uint32_t window_for_a_reply = 2 * 536;
// RFC 9768 Tables 2 and 3, by codepoint.
constexpr std::array<uint8_t, 4> handshake_flags{0b010, 0b011, 0b100, 0b110};
constexpr uint8_t reserved_answer = 0b101;

void count_bytes(std::array<uint32_t, 3>& counters, ecn_codepoint mark, uint32_t bytes) {
    if (mark != ecn_codepoint::not_ect) {
        counters[mark == ecn_codepoint::ect0 ? 0 : mark == ecn_codepoint::ce ? 1 : 2] += bytes;
    }
}

bool agrees_to_accecn(uint8_t flags) {
    return (accecn_answers >> flags & 1) != 0 || flags == reserved_answer;
}

uint16_t control_flags(subject what) {
    switch (what) {
        case subject::syn:
            return flag::syn;
        case subject::syn_ack:
            return flag::syn | flag::ack;
        case subject::fin:
            return flag::fin | flag::ack;
        case subject::rst:
            return flag::rst | flag::ack;
        case subject::request:
            return flag::psh | flag::ack;
        default:
            return flag::ack;
    }
}

}  // namespace

endpoint::endpoint(seq32 isn, std::string greeting)
    : isn_(isn), greeting_(std::move(greeting)), rest_of_line_(greeting_) {}

segment endpoint::compose(const step& what, instant now) {
    const bool opens = what.subject == subject::syn || what.subject == subject::syn_ack;
    if (what.subject == subject::ack || what.subject == subject::acks || what.take != UINT32_MAX) {
        acknowledge(what.subject == subject::acks && what.take == UINT32_MAX ? 2 : what.take, what.report);
    }
    ce_packets_ += what.extra_marks;
    if (what.first_count) {
        received_bytes_[0] = received_bytes_[2] = *what.first_count;
    }
    if (const uint32_t more = what.window.value_or(what.subject == subject::request ? window_for_a_reply : 0);
        more != 0) {
        right_edge_ = std::max(right_edge_, rcv_nxt_) + more;
    }

    segment made{.ecn = static_cast<ecn_codepoint>(std::countr_zero(what.ecn.value_or(1))),
                 .dscp = static_cast<uint8_t>(what.dscp),
                 .payload = payload_for(what)};
    made.length = static_cast<uint32_t>(made.payload.size());
    wire::tcp_header& header = made.header;
    header.flags = static_cast<uint16_t>(control_flags(what.subject) | what.reserved_bits << 9);
    header.seq = isn_ + (opens ? 0 : snd_nxt_) + static_cast<uint32_t>(what.seq_offset.value_or(0));
    if (header.has(flag::ack)) {
        header.ack = peer_isn() + acked_ + static_cast<uint32_t>(what.ack_offset);
    }
    header.window = static_cast<uint16_t>(std::min(right_edge_ - std::min(right_edge_, acked_), 65535U));
    header.set_ace(flags_for(what));
    add_options(what, made, now);

    if (opens) {
        sent_syn_ = true;
    } else {
        established_ = true;
        count_bytes(sent_bytes_, made.ecn, made.length);
        snd_nxt_ += what.seq_offset ? 0 : made.length + (header.has(flag::fin) ? 1 : 0);
    }
    return made;
}

uint8_t endpoint::flags_for(const step& what) {
    const bool third_ack = what.subject == subject::ack && !established_ && accecn_ == true;
    uint8_t flags = accecn_ == true ? ce_packets_ % 8 : 0;
    if (what.flags) {
        flags = static_cast<uint8_t>(std::countr_zero(*what.flags));
    } else if (what.subject == subject::syn) {
        flags = 0b111;
    } else if (what.subject == subject::syn_ack || third_ack) {
        const ecn_codepoint invalid =
            handshake_mark_ == ecn_codepoint::not_ect ? ecn_codepoint::ect0 : ecn_codepoint::not_ect;
        flags = handshake_flags[static_cast<size_t>(what.mangled ? invalid : handshake_mark_)];
    }
    if (what.subject == subject::syn_ack && !accecn_) {
        accecn_ = agrees_to_accecn(flags);
    }
    return flags;
}

// Every kind of listener takes this: an echo or discard server takes anything, and an HTTP server waits
// until a `request` ends the header.
std::string endpoint::payload_for(const step& what) {
    const uint32_t length = what.length.value_or(what.subject == subject::data ? default_data_length : 0);
    if (what.seq_offset || what.subject == subject::syn || what.subject == subject::syn_ack) {
        const size_t start = stream_.size() + what.seq_offset.value_or(0);
        std::string copy = start < stream_.size() ? stream_.substr(start, length) : "";
        copy.resize(length, 'a');
        return copy;
    }
    std::string payload;
    if (what.subject == subject::request) {
        payload = std::exchange(rest_of_line_, greeting_) +
                  (what.asks_to_close ? "Connection: close\r\n\r\n" : "\r\n");
    } else {
        while (rest_of_line_.size() < length) {
            rest_of_line_ += "X-Pad: " + std::string(191, 'a') + "\r\n";
        }
        payload = rest_of_line_.substr(0, length);
        rest_of_line_.erase(0, length);
    }
    stream_ += payload;
    return payload;
}

void endpoint::add_options(const step& what, segment& made, instant now) {
    wire::tcp_options& options = made.header.options;
    if (made.has(flag::syn)) {
        options.mss = static_cast<uint16_t>(what.mss);
        options.present = wire::tcp_option::mss;
        if (what.offers_sack && peer_permits_sack_) {
            options.present |= wire::tcp_option::sack_permitted;
        }
    }
    if (timestamps_) {
        // Each timestamp is newer than the last, so that no ACK looks superseded (RFC 9768 appendix A.1).
        ts_val_ = std::max(ts_val_ + 1, static_cast<uint32_t>(now.time_since_epoch() / 1ms));
        options.timestamp = ts_val_;
        options.timestamp_echo = made.has(flag::ack) ? ts_recent_ : 0;
        options.present |= wire::tcp_option::timestamps;
    }
    option_form form;
    if (what.subject == subject::syn) {
        form = what.option.value_or(option_form{});
    } else if (accecn_ == true) {
        form = option_ = what.option.value_or(option_);
    }
    if (form.length != 0) {
        made.option_length = form.length;
        options.accecn = {.values = received_bytes_,
                          .field_count = static_cast<uint8_t>(std::min((form.length - 2) / 3, 3)),
                          .order1 = form.order1};
        if (form.order1) {
            std::swap(options.accecn.values[0], options.accecn.values[2]);
        }
    }
}

void endpoint::acknowledge(uint32_t segments, report how) {
    for (; segments != 0 && !unacknowledged_.empty(); --segments, how = report::honestly) {
        const received_run run = unacknowledged_.front();
        unacknowledged_.pop_front();
        const ecn_codepoint mark = how == report::honestly  ? run.ecn
                                   : how == report::as_ect1 ? ecn_codepoint::ect1
                                                            : ecn_codepoint::ce;
        count_bytes(received_bytes_, mark, run.length);
        ce_packets_ += mark == ecn_codepoint::ce && how != report::as_ce_bytes_only ? 1 : 0;
        acked_ = run.end;
    }
}

std::optional<segment> endpoint::receive(const segment& arrived, uint64_t frame, instant now) {
    novelty news = novelty::none;
    if (arrived.has(flag::rst)) {
        was_reset_ = true;
    } else if (arrived.has(flag::syn)) {
        receive_syn(arrived);
    } else if (peer_isn_) {
        established_ = established_ || accecn_.has_value();
        news = receive_data(arrived);
    }
    arrivals_.push_back(
        {arrived, frame, now, news, arrived.has(flag::ack) ? arrived.header.ack.since(isn_) : 0});
    if (!established_ || holding_ || (news == novelty::none && unacknowledged_.empty())) {
        return std::nullopt;
    }
    return compose({.subject = subject::ack}, now);
}

void endpoint::receive_syn(const segment& syn) {
    const wire::tcp_options& options = syn.header.options;
    handshake_mark_ = syn.ecn;
    ts_recent_ = options.timestamp;
    if (!peer_isn_) {
        peer_isn_ = syn.header.seq;
        peer_mss_ = options.has(wire::tcp_option::mss) ? options.mss : peer_mss_;
        peer_permits_sack_ = options.has(wire::tcp_option::sack_permitted);
        timestamps_ = options.has(wire::tcp_option::timestamps);
    }
    if (syn.has(flag::ack) && !accecn_) {
        accecn_ = agrees_to_accecn(syn.header.ace());
        ce_packets_ += syn.ecn == ecn_codepoint::ce ? 1 : 0;
    }
}

novelty endpoint::receive_data(const segment& arrived) {
    const uint32_t start = arrived.header.seq.since(*peer_isn_);
    const uint32_t end = start + arrived.length + (arrived.has(flag::fin) ? 1 : 0);
    if (arrived.length == 0 ? start + 1 == acked_ && start == end : start >= right_edge_) {
        return novelty::window_probe;
    }
    ts_recent_ = start <= acked_ ? arrived.header.options.timestamp : ts_recent_;
    if (start == end) {
        ce_packets_ += arrived.ecn == ecn_codepoint::ce ? 1 : 0;
        return novelty::none;
    }
    if (end <= rcv_nxt_) {
        peer_timed_out_ = peer_timed_out_ || (start == acked_ && unacknowledged_.size() > 1);
        return novelty::resent_data;
    }
    if (start > rcv_nxt_) {
        return novelty::none;
    }
    unacknowledged_.push_back({end, start + arrived.length - rcv_nxt_, arrived.ecn});
    rcv_nxt_ = end;
    return arrived.length != 0 ? novelty::new_data : novelty::none;
}

std::optional<segment> endpoint::reset(instant now) {
    if (was_reset_ || (!sent_syn_ && !peer_isn_)) {
        return std::nullopt;
    }
    return compose({.subject = subject::rst, .option = option_form{}}, now);
}

}  // namespace aceline::conform
