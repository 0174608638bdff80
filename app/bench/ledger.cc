#include "app/bench/ledger.h"

#include <algorithm>
#include <utility>

namespace aceline::bench {
namespace {

uint16_t flags_of(const uint8_t* tcp) {
    return wire::load16(tcp + 12) & 0x1ff;
}

uint8_t ace_of(const uint8_t* tcp) {
    return static_cast<uint8_t>(flags_of(tcp) >> wire::tcp_flag::ace_shift);
}

// RFC 9768 table 2.
bool agrees_to_accecn(const uint8_t* syn_ack) {
    return ace_of(syn_ack) >= 2 && ace_of(syn_ack) <= 6;
}

seq32 highest_edge_of(const uint8_t* tcp) {
    seq32 highest{wire::load32(tcp + 8)};
    wire::tcp_header header;
    if (wire::parse_tcp({tcp, (size_t{tcp[12]} >> 4) * 4}, header) == wire::parse_status::ok) {
        for (const wire::sack_block& block : header.options.sack_blocks()) {
            highest = later(highest, block.end);
        }
    }
    return highest;
}

}  // namespace

ledger_totals& ledger_totals::operator+=(const ledger_totals& more) {
    for (const auto count : {&ledger_totals::marks_due, &ledger_totals::bytes_due, &ledger_totals::ace_steps,
                             &ledger_totals::long_acks, &ledger_totals::strays}) {
        this->*count += more.*count;
    }
    report_delay += more.report_delay;
    return *this;
}

ledger::account& ledger::slot_of(uint64_t connection) {
    for (size_t place = connection >> 8;; ++place) {
        account& slot = accounts_[place & (accounts_.size() - 1)];
        if (slot.connection == connection || slot.connection == 0) {
            return slot;
        }
    }
}

void ledger::open(uint64_t connection, const uint8_t* tcp) {
    if (used_ * 2 >= accounts_.size()) {
        for (account& moved : std::exchange(accounts_, std::vector<account>(accounts_.size() * 4))) {
            if (moved.connection != 0) {
                slot_of(moved.connection) = std::move(moved);
            }
        }
    }
    account& flow = slot_of(connection);
    const seq32 isn{wire::load32(tcp + 4)};
    if (flow.connection != 0 && flow.first == isn) {
        return;
    }
    used_ += flow.connection == 0 ? 1 : 0;
    const bool passive = (flags_of(tcp) & wire::tcp_flag::ack) != 0;
    flow = {connection, isn, isn + 1, isn + 1, isn + 1};
    flow.passive = passive;
    flow.accecn = passive && agrees_to_accecn(tcp);
}

void ledger::on_sent(uint64_t connection, const uint8_t* tcp, uint32_t payload, bool marked, instant now) {
    if (payload == 0) {
        if ((flags_of(tcp) & wire::tcp_flag::syn) != 0) {
            open(connection, tcp);
        }
        return;
    }
    account& flow = slot_of(connection);
    const seq32 start{wire::load32(tcp + 4)};
    const seq32 end = start + payload;
    if (flow.connection == 0) {
        return;
    }
    if (start.before(flow.sent_up_to)) [[unlikely]] {
        auto each = std::partition_point(flow.marks.begin() + flow.settled, flow.marks.end(),
                                         [start](const mark& earlier) { return !earlier.end.after(start); });
        for (; each != flow.marks.end() && (each->end - each->bytes).before(end); ++each) {
            each->in_doubt = true;
        }
    } else if (marked) {
        flow.marks.push_back({end, static_cast<uint16_t>(payload), false, now});
    }
    flow.sent_up_to = later(flow.sent_up_to, end);
}

// By how much ACE has moved.
uint32_t ledger::count_ace(account& flow, const uint8_t* tcp, uint32_t payload) {
    constexpr uint32_t most_without_progress = 3;
    const seq32 ack{wire::load32(tcp + 8)};
    const uint32_t step = (ace_of(tcp) - flow.ace) & 7U;
    const bool advances = ack.after(flow.acknowledged);
    const seq32 edge = advances && !flow.sacked.after(ack) ? ack : highest_edge_of(tcp);
    const bool is_newer = advances || edge.after(flow.sacked);
    flow.sacked = later(flow.sacked, edge);
    // The ACK of a SYN/ACK has an encoding of its own, and Linux forgets its counter in TIME-WAIT.
    const bool is_no_counter =
        payload == 0 &&
        ((flow.passive && edge == flow.first + 1) ||
         (flow.peer_closed && ace_of(tcp) == 0 && !flow.acknowledged.before(flow.sent_up_to)));
    // An ACK that was overtaken would read as a large step.
    if (is_no_counter || (!is_newer && step > most_without_progress)) {
        return 0;
    }
    flow.ace = ace_of(tcp);
    totals_.ace_steps += step;
    return step;
}

void ledger::settle(account& flow, seq32 ack, bool ace_moved, instant now) {
    uint32_t covered = 0;
    for (; flow.settled < flow.marks.size() && !flow.marks[flow.settled].end.after(ack); ++flow.settled) {
        const mark& arrived = flow.marks[flow.settled];
        if (arrived.in_doubt) {
            continue;
        }
        ++covered;
        totals_.bytes_due += arrived.bytes;
        if (marks_are_ce_ && ace_moved) {
            totals_.report_delay.add(now - arrived.sent);
        }
    }
    totals_.marks_due += covered;
    totals_.long_acks += covered >= 8 ? 1 : 0;
    if (flow.settled * size_t{2} >= flow.marks.size()) {
        flow.marks.erase(flow.marks.begin(), flow.marks.begin() + std::exchange(flow.settled, 0));
    }
}

void ledger::on_received(uint64_t connection, const uint8_t* tcp, uint32_t payload, bool heard, instant now) {
    using namespace wire::tcp_flag;
    const uint16_t flags = flags_of(tcp);
    account& flow = slot_of(connection);
    if ((flags & (ack | rst)) != ack || flow.connection == 0) {
        totals_.strays += (flags & (ack | rst)) == ack ? 1 : 0;
        return;
    }
    const seq32 acknowledged{wire::load32(tcp + 8)};
    if ((flags & syn) != 0) {
        flow.accecn = flow.sent_up_to == flow.first + 1 ? agrees_to_accecn(tcp) : flow.accecn;
        return;
    }
    const bool says_nothing_new =
        acknowledged == flow.acknowledged && payload != 0 && ace_of(tcp) == flow.ace;
    if (!says_nothing_new && !acknowledged.before(flow.acknowledged)) {
        // Marks behind a hole were reported by duplicate ACKs, long before they are covered.
        const bool had_hole = flow.sacked.after(flow.acknowledged);
        flow.moved = (flow.accecn && count_ace(flow, tcp, payload) != 0) || flow.moved;
        flow.acknowledged = acknowledged;
        if (heard && flow.settled != flow.marks.size()) {
            settle(flow, acknowledged, flow.moved && !had_hole, now);
        }
        flow.moved = flow.moved && !heard;
    }
    flow.peer_closed = flow.peer_closed || (flags & fin) != 0;
}

}  // namespace aceline::bench
