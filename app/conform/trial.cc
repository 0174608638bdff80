#include "app/conform/trial.h"

#include <fmt/format.h>

#include <utility>

namespace aceline::conform {
namespace {

constexpr duration assumed_round_trip = 1s;
// A flight has ended after this much silence, which is less than any usual retransmission timeout.
constexpr duration flight_silence = 50ms;
// Evidence keeps the start and the end of a long connection.
constexpr size_t first_frames_kept = 8;
constexpr size_t most_frames_kept = 80;

// Slow start adds at least a half in a round trip. A quarter leaves room for a tail loss probe.
bool has_grown(uint32_t flight_before, uint32_t flight) {
    return flight > flight_before + flight_before / 4;
}

}  // namespace

trial::trial(const script& steps, endpoint client, endpoint server, sender send,
             std::optional<duration> round_trip)
    : script_(steps),
      ends_{{{std::move(client)}, {std::move(server)}}},
      send_(std::move(send)),
      round_trip_(round_trip) {}

void trial::receive(side at, const segment& arrived, uint64_t frame, instant now) {
    end_state& end = end_of(at);
    if (const instant sent = std::exchange(end.syn_sent, never); sent != never) {
        round_trip_ = std::min(round_trip_.value_or(duration::max()), now - sent);
    }
    const std::optional<segment> reply = end.endpoint.receive(arrived, frame, now);
    log(at, false, arrived, frame, now);
    if (reply && !outcome_) {
        transmit(at, *reply, now);
    }
}

void trial::poll(instant now) {
    while (!outcome_ && position_ < script_.steps.size()) {
        step_began_ = std::min(step_began_, now);
        if (!take_step(script_.steps[position_], now)) {
            return;
        }
        ++position_;
        step_began_ = never;
        repetitions_ = 0;
        last_mismatch_.reset();
    }
    if (!outcome_) {
        finish(result::pass, last_met_, now);
    }
}

void trial::abandon(std::string reason, instant now) {
    finish(result::untested, std::move(reason), now);
}

bool trial::take_step(const step& what, instant now) {
    if (what.verb == verb::send) {
        return send(what, now);
    }
    if (what.verb == verb::hold) {
        end_of(what.side).endpoint.hold();
        return true;
    }
    if (what.verb == verb::wait) {
        deadline_ = step_began_ + what.within;
        return now >= deadline_;
    }
    if (what.subject == subject::flight) {
        return await_flight(what, now);
    }
    if (what.subject == subject::total) {
        return await_total(what, now);
    }
    return what.quantifier == quantifier::all ? check_all(what, now) : await_segment(what, now);
}

bool trial::send(const step& what, instant now) {
    endpoint& from = end_of(what.side).endpoint;
    if (what.length.value_or(0) + wire::tcp_option_space > from.peer_mss() && what.length > 256U) {
        return not_met(what, {fmt::format("the peer's MSS of {} is too small", from.peer_mss()), true}, now);
    }
    // What arrived before a run of `send` steps cannot be an answer to them.
    if (repetitions_ == 0 && (position_ == 0 || script_.steps[position_ - 1].verb != verb::send)) {
        for (end_state& end : ends_) {
            end.cursor = end.endpoint.arrivals().size();
            end.last_ack = end.endpoint.snd_nxt();
        }
    }
    while (what.subject == subject::acks ? from.has_unacknowledged() : repetitions_ < what.count) {
        if (repetitions_ != 0 && now < deadline_) {
            return false;
        }
        transmit(what.side, from.compose(what, now), now);
        ++repetitions_;
        deadline_ = now + what.gap;
    }
    return true;
}

bool trial::await_segment(const step& wanted, instant now) {
    end_state& end = end_of(wanted.side);
    const std::vector<arrival>& arrivals = end.endpoint.arrivals();
    const bool needs_application = wanted.subject == subject::data || wanted.subject == subject::resend;
    end.cursor -= wanted.subject == subject::last && end.cursor != 0 ? 1 : 0;
    while (end.cursor < arrivals.size()) {
        const arrival& seen = arrivals[end.cursor++];
        const uint32_t advance = seen.acked - std::min(seen.acked, end.last_ack);
        end.last_ack += advance;
        if (seen.segment.has(wire::tcp_flag::rst) && wanted.subject != subject::rst) {
            return not_met(wanted,
                           {fmt::format("frame {} is a reset", seen.frame), end.endpoint.application_spoke()},
                           now);
        }
        if (wanted.stride && advance > *wanted.stride) {
            return not_met(wanted, {fmt::format("frame {} newly acknowledges {} bytes", seen.frame, advance)},
                           now);
        }
        if (!is_subject_of(wanted, seen, end.endpoint)) {
            continue;
        }
        last_mismatch_ =
            wanted.subject == subject::silence ? mismatch{"arrived"} : compare(wanted, seen, end.endpoint);
        if (!last_mismatch_) {
            return met(wanted, fmt::format("frame {}", seen.frame));
        }
        last_mismatch_->text = fmt::format("frame {} {}", seen.frame, last_mismatch_->text);
        if (wanted.quantifier == quantifier::next) {
            return not_met(wanted, *last_mismatch_, now);
        }
    }
    if (!has_timed_out(wanted, now)) {
        return false;
    }
    if (wanted.subject == subject::silence) {
        return met(wanted, "the peer");
    }
    const std::string waited = fmt::format(
        "{} came within {} ms", needs_application ? "no such data" : "none", (deadline_ - step_began_) / 1ms);
    return not_met(wanted, last_mismatch_.value_or(mismatch{waited, needs_application}), now);
}

bool trial::check_all(const step& wanted, instant now) {
    const endpoint& end = end_of(wanted.side).endpoint;
    size_t checked = 0;
    for (const arrival& seen : end.arrivals()) {
        if (is_subject_of(wanted, seen, end)) {
            if (const std::optional<mismatch> wrong = compare(wanted, seen, end)) {
                return not_met(
                    wanted, {fmt::format("frame {} {}", seen.frame, wrong->text), wrong->inconclusive}, now);
            }
            ++checked;
        }
    }
    return checked == 0 ? not_met(wanted, {"none came", true}, now)
                        : met(wanted, fmt::format("each of {} segments", checked));
}

// A flight is the new data that the peer sends before it has to wait for an ACK, and so shows its window.
bool trial::await_flight(const step& wanted, instant now) {
    end_state& end = end_of(wanted.side);
    flight seen_so_far;
    for (const arrival& seen : std::span(end.endpoint.arrivals()).subspan(end.cursor)) {
        if (seen.novelty == novelty::new_data) {
            seen_so_far.bytes += seen.segment.length;
            ++seen_so_far.segments;
            deadline_ = seen.time + flight_silence + round_trip_.value_or(0s) / 2;
        }
    }
    if (seen_so_far.segments == 0) {
        return has_timed_out(wanted, now) &&
               not_met(wanted, {"the peer had too little data to show its window", true}, now);
    }
    if (flight_) {
        return judge_flight(wanted, now);
    }
    if (now < deadline_) {
        return false;
    }
    if (end.endpoint.peer_timed_out()) {
        return not_met(wanted, {"the peer's retransmission timer expired first", true}, now);
    }
    end.cursor = end.endpoint.arrivals().size();
    flight_ = seen_so_far;
    if ((!wanted.grows && !wanted.most_segments) ||
        (wanted.grows && has_grown(last_flight_bytes_, flight_->bytes))) {
        return judge_flight(wanted, now);
    }
    // A small flight shows a small window only if the peer had more to send, which these ACKs bring out.
    while (end.endpoint.has_unacknowledged()) {
        transmit(wanted.side, end.endpoint.compose({.subject = subject::acks}, now), now);
    }
    step_began_ = deadline_ = now;
    return false;
}

bool trial::judge_flight(const step& wanted, instant now) {
    const auto [bytes, segments] = *std::exchange(flight_, std::nullopt);
    const uint32_t before = std::exchange(last_flight_bytes_, bytes);
    const std::string text = fmt::format("a flight of {} bytes in {} segments{}", bytes, segments,
                                         before != 0 ? fmt::format(", after one of {} bytes", before) : "");
    const bool grew = has_grown(before, bytes);
    if (wanted.grows.value_or(grew) != grew || segments > wanted.most_segments.value_or(UINT32_MAX)) {
        return not_met(wanted, {"the tester got " + text}, now);
    }
    return met(wanted, text);
}

bool trial::await_total(const step& wanted, instant now) {
    const totals sum = totals_of(end_of(wanted.side).endpoint);
    const std::string text =
        wanted.total_acked
            ? fmt::format("{} ACKs for {} bytes, with {} marks in ACE", sum.acks, sum.acked, sum.marks)
            : fmt::format("{} bytes, of which {} were CE", sum.bytes, sum.ce_bytes);
    if (sum.bytes < wanted.total_bytes.value_or(0) || sum.acked < wanted.total_acked.value_or(0)) {
        return has_timed_out(wanted, now) && not_met(wanted, {"the tester got only " + text, true}, now);
    }
    if (wanted.total_ce_bytes.value_or(sum.ce_bytes) != sum.ce_bytes ||
        wanted.total_marks.value_or(sum.marks) != sum.marks) {
        return not_met(wanted, {"the tester got " + text}, now);
    }
    return met(wanted, text);
}

bool trial::has_timed_out(const step& wanted, instant now) {
    deadline_ = step_began_ + wanted.within + round_trip_.value_or(assumed_round_trip);
    return now >= deadline_;
}

bool trial::met(const step& wanted, const std::string& by) {
    if (wanted.verb == verb::expect) {
        last_met_ = fmt::format("\"{}\" is met by {}", wanted.text, by);
    }
    return true;
}

bool trial::not_met(const step& wanted, const mismatch& why, instant now) {
    std::string reason = fmt::format("at \"{}\", {}", wanted.text, why.text);
    if (!wanted.explanation.empty()) {
        reason = fmt::format("{}: {}", wanted.explanation, reason);
    }
    finish(wanted.verb == verb::expect && !why.inconclusive ? result::fail : result::untested, reason, now);
    return false;
}

void trial::finish(result outcome, std::string reason, instant now) {
    outcome_ = verdict{outcome, std::move(reason), {frames_.begin(), frames_.end()}};
    for (const side which : {side::client, side::server}) {
        if (const std::optional<segment> reset = end_of(which).endpoint.reset(now)) {
            send_(which, *reset);
        }
    }
}

void trial::transmit(side from, const segment& leaving, instant now) {
    end_state& end = end_of(from);
    if (leaving.has(wire::tcp_flag::syn)) {
        end.syn_sent = std::min(end.syn_sent, now);
    }
    log(from, true, leaving, send_(from, leaving), now);
}

void trial::log(side at, bool sent, const segment& any, uint64_t frame, instant now) {
    const endpoint& end = end_of(at).endpoint;
    began_ = std::min(began_, now);
    if (frames_.size() == most_frames_kept) {
        frames_.erase(frames_.begin() + first_frames_kept);
    }
    frames_.push_back(
        {frame, now - began_, at, sent,
         sent ? describe(any, end.isn(), end.peer_isn()) : describe(any, end.peer_isn(), end.isn())});
}

}  // namespace aceline::conform
