#include "tcp/recovery/scoreboard.h"

#include <algorithm>

namespace aceline::tcp {

scoreboard::scoreboard(flight& records, block_pool& memory)
    : records_(records), lost_(memory), resent_(memory), unjudged_(records.head()) {}

// RFC 8985 section 6.2, steps 2 and 3.
void scoreboard::note_delivered(const sent_segment& segment, clock time, delivery& delivered) {
    delivered.add(segment);
    lost_bytes_ -= segment.lost ? segment.length() : 0;
    if (newest_sent_at_ == instant::min() || segment.end().after(highest_delivered_)) {
        highest_delivered_ = segment.end();
    } else if (!segment.resent) {
        delivered.reordered = true;
    }
    const duration rtt = time.now - segment.sent_at;
    if (segment.resent && rtt < time.min_rtt) {
        return;
    }
    if (segment.sent_at > newest_sent_at_ ||
        (segment.sent_at == newest_sent_at_ && segment.end().after(newest_end_))) {
        newest_sent_at_ = segment.sent_at;
        newest_end_ = segment.end();
        newest_rtt_ = rtt;
    }
}

void scoreboard::acknowledge(seq32 ack, clock time, delivery& delivered, packet::release_batch& done) {
    records_.acknowledge(ack, done, [&](const sent_segment& segment, uint32_t length) {
        const bool whole = length == segment.length();
        if (segment.sacked()) {
            sacked_bytes_ -= length;
            sacked_segments_ -= whole ? 1 : 0;
        } else if (whole) {
            note_delivered(segment, time, delivered);
        } else {
            delivered.bytes += length;
            lost_bytes_ -= segment.lost ? length : 0;
        }
    });
    if (records_.empty()) {
        rebuild();
        newest_sent_at_ = instant::min();
    }
}

// Shortens the runs that it follows, so that a block that is reported again costs one step.
uint32_t scoreboard::skip_sacked(uint32_t position) {
    uint32_t end = position;
    while (end != records_.tail() && records_.at(end).sacked()) {
        end += records_.at(end).sacked_run;
    }
    while (position != end) {
        sent_segment& segment = records_.at(position);
        const uint32_t step = segment.sacked_run;
        segment.sacked_run = (end - position) & 0x3fffffff;
        position += step;
    }
    return end;
}

void scoreboard::sack(wire::sack_block block, clock time, delivery& delivered) {
    for (uint32_t position = skip_sacked(records_.first_from(block.start));
         position != records_.tail() && !block.end.before(records_.at(position).end());
         position = skip_sacked(position + 1)) {
        sent_segment& segment = records_.at(position);
        note_delivered(segment, time, delivered);
        segment.lost = 0;
        segment.sacked_run = 1;
        sacked_bytes_ += segment.length();
        ++sacked_segments_;
    }
}

instant scoreboard::loss_time(const sent_segment& segment, duration reordering_window) const {
    const bool overtaken = segment.sent_at < newest_sent_at_ ||
                           (segment.sent_at == newest_sent_at_ && segment.end().before(newest_end_));
    return overtaken ? segment.sent_at + newest_rtt_ + reordering_window : never;
}

// First transmissions and repeats are each in the order sent, so each walk stops at the first not lost.
instant scoreboard::detect_losses(instant now, duration reordering_window) {
    instant next_look = never;
    newest_lost_ = {};
    for (; !resent_.empty(); resent_.pop_front()) {
        const auto [position, sent_at] = resent_.front();
        if (!records_.holds(position)) {
            continue;
        }
        sent_segment& segment = records_.at(position);
        if (segment.sacked() || segment.lost || segment.sent_at != sent_at) {
            continue;
        }
        if (const instant due = loss_time(segment, reordering_window); due > now) {
            next_look = due;
            break;
        }
        // It has held up the receiver longest, so it goes first.
        segment.lost = 1;
        lost_bytes_ += segment.length();
        newest_lost_ = std::max(newest_lost_, segment.sent_at);
        lost_.push_front(position);
    }
    if (unjudged_ - records_.head() > records_.size()) {
        unjudged_ = records_.head();
    }
    for (; unjudged_ != records_.tail(); ++unjudged_) {
        const sent_segment& segment = records_.at(unjudged_);
        if (segment.sacked() || segment.lost || segment.resent) {
            continue;
        }
        if (const instant due = loss_time(segment, reordering_window); due > now) {
            return std::min(next_look, due);
        }
        mark_lost(unjudged_);
    }
    return next_look;
}

void scoreboard::mark_lost(uint32_t position) {
    sent_segment& segment = records_.at(position);
    if (!segment.lost && !segment.sacked()) {
        segment.lost = 1;
        lost_bytes_ += segment.length();
        newest_lost_ = std::max(newest_lost_, segment.sent_at);
        lost_.emplace_back(position);
    }
}

void scoreboard::mark_all_lost() {
    for (uint32_t position = records_.head(); position != records_.tail(); ++position) {
        records_.at(position).lost = !records_.at(position).sacked();
    }
    rebuild();
}

void scoreboard::mark_none_lost() {
    for (; !lost_.empty(); lost_.pop_front()) {
        const uint32_t position = lost_.front();
        if (records_.holds(position) && records_.at(position).lost) {
            sent_segment& segment = records_.at(position);
            segment.lost = 0;
            if (segment.resent) {
                resent_.push_front({position, segment.sent_at});
            }
        }
    }
    lost_bytes_ = 0;
    unjudged_ = records_.head();
}

void scoreboard::forget_sacks() {
    for (uint32_t position = records_.head(); position != records_.tail(); ++position) {
        records_.at(position).sacked_run = 0;
    }
    rebuild();
}

void scoreboard::lose_oversized(uint32_t limit) {
    for (uint32_t position = records_.head(); position != records_.tail(); ++position) {
        sent_segment& segment = records_.at(position);
        segment.lost = segment.lost || (segment.payload.size() > limit && !segment.sacked());
    }
    records_.split_to(limit);
    rebuild();
}

void scoreboard::rebuild() {
    lost_.clear();
    resent_.clear();
    sacked_bytes_ = sacked_segments_ = lost_bytes_ = 0;
    unjudged_ = records_.head();
    for (uint32_t position = records_.head(); position != records_.tail(); ++position) {
        const sent_segment& segment = records_.at(position);
        if (segment.sacked()) {
            sacked_bytes_ += segment.length();
            ++sacked_segments_;
        } else if (segment.lost) {
            lost_bytes_ += segment.length();
            lost_.emplace_back(position);
        } else if (segment.resent) {
            resent_.emplace_back(position, segment.sent_at);
        }
    }
}

uint32_t scoreboard::next_lost() {
    while (!records_.holds(lost_.front()) || !records_.at(lost_.front()).lost) {
        lost_.pop_front();
    }
    return lost_.front();
}

void scoreboard::note_resent(uint32_t position, instant now) {
    sent_segment& segment = records_.at(position);
    lost_bytes_ -= segment.lost ? segment.length() : 0;
    segment.lost = 0;
    segment.resent = 1;
    segment.sent_at = now;
    resent_.emplace_back(position, now);
}

}  // namespace aceline::tcp
