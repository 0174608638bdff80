// Receive offload that loses no feedback (RFC 9768 section 3.3.4).
#pragma once

#include <optional>

#include "tcp/segment.h"

namespace aceline::offload {

// What the receiving connection can take as one segment.
struct merge_rules {
    uint32_t room = 0;  // payload from the first segment's start; 0 unless that is the next byte expected
    bool across_marks = true;
    bool ace_is_counter = true;  // AccECN; otherwise AE, CWR and ECE are flags, and each change matters
    // The ACE that the connection decoded last. Without it, only segments with one ACE value are merged.
    std::optional<uint8_t> decoded_ace;
    uint16_t most_packets = UINT16_MAX;
};

// Extends one data segment by those that follow it. It deals with headers and counts; the caller gathers the
// payload.
class coalescer {
public:
    // ACE has three bits, so one ACK can report at most seven new CE marks.
    static constexpr uint32_t max_ce_marks = 7;

    coalescer(tcp::segment& first, const merge_rules& rules)
        : merged_(first), rules_(rules), ace_room_(ace_room(first, rules)) {
        if (!is_plain_data(first) || (!rules.ace_is_counter && first.header.has(wire::tcp_flag::cwr))) {
            rules_.room = 0;
        }
    }

    // `next` must be of the same flow.
    bool accepts(const tcp::segment& next) const {
        return next.header.seq == merged_.header.seq + merged_.length &&
               merged_.length + next.length <= rules_.room && is_plain_data(next) &&
               same_acknowledgement(next.header) && marks_fit(next.marks) &&
               ace_advance_ + ace_step(next) <= ace_room_;
    }

    void merge(const tcp::segment& next) {
        ace_advance_ += ace_step(next);
        wire::tcp_header& header = merged_.header;
        header.flags = static_cast<uint16_t>((header.flags & wire::tcp_flag::psh) | next.header.flags);
        header.window = next.header.window;
        if (header.options.has(wire::tcp_option::accecn)) {
            header.options.accecn = next.header.options.accecn;
        }
        merged_.marks.add(next.marks.first, next.length, next.marks.packets);
        merged_.length += next.length;
    }

private:
    // How far ACE may advance within the merge before the segment would look older than the last.
    static uint32_t ace_room(const tcp::segment& first, const merge_rules& rules) {
        if (!rules.ace_is_counter || !rules.decoded_ace) {
            return 0;
        }
        const uint32_t own_step = (first.header.ace() - *rules.decoded_ace) & 7U;
        return ecn::largest_unproven_step - std::min(own_step, ecn::largest_unproven_step);
    }

    static bool is_plain_data(const tcp::segment& segment) {
        using namespace wire::tcp_flag;
        return segment.length != 0 && (segment.header.flags & ~(ace | psh)) == ack &&
               segment.header.options.sack_count == 0;
    }

    // A sender judges how often ACE may have wrapped by how much an ACK covers, so merging must not make one
    // cover more. The newest AccECN option replaces the others, so it must have the same fields.
    bool same_acknowledgement(const wire::tcp_header& next) const {
        const wire::tcp_options& ours = merged_.header.options;
        const wire::tcp_options& theirs = next.options;
        return next.ack == merged_.header.ack && theirs.present == ours.present &&
               (!ours.has(wire::tcp_option::timestamps) ||
                (theirs.timestamp == ours.timestamp && theirs.timestamp_echo == ours.timestamp_echo)) &&
               (!ours.has(wire::tcp_option::accecn) ||
                (theirs.accecn.field_count == ours.accecn.field_count &&
                 theirs.accecn.order1 == ours.accecn.order1));
    }

    bool marks_fit(const ecn::arrival& next) const {
        return next.dscp == merged_.marks.dscp && (rules_.across_marks || next.first == merged_.marks.last) &&
               uint32_t{merged_.marks.ce_packets} + next.ce_packets <= max_ce_marks &&
               uint32_t{merged_.marks.packets} + next.packets <= rules_.most_packets;
    }

    uint32_t ace_step(const tcp::segment& next) const {
        return (next.header.ace() - merged_.header.ace()) & 7U;
    }

    tcp::segment& merged_;
    merge_rules rules_;
    uint32_t ace_room_;
    uint32_t ace_advance_ = 0;
};

}  // namespace aceline::offload
