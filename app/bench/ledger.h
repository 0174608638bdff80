// The marks that were sent on each connection, set against the peer's ACKs as they are on the wire. Our own
// sender's counts will not do for that: without the AccECN option it rightly assumes the worst.
#pragma once

#include <vector>

#include "aqm/delay_histogram.h"
#include "wire/tcp.h"

namespace aceline::bench {

struct ledger_totals {
    // Acknowledged and never sent again, so they are known to have arrived.
    uint64_t marks_due = 0;
    uint64_t bytes_due = 0;
    uint64_t ace_steps = 0;  // what the ACE fields add up to, if they never wrapped
    uint64_t long_acks = 0;  // that covered eight marks or more, which ACE cannot count
    uint64_t strays = 0;     // ACKs of connections that were not seen to open
    // From sending a CE mark to the ACK that covers and counts it.
    aqm::delay_histogram report_delay;

    ledger_totals& operator+=(const ledger_totals& more);
};

// A connection is named by any number but zero. `tcp` is a whole TCP header.
class ledger {
public:
    explicit ledger(bool marks_are_ce) : marks_are_ce_(marks_are_ce) {}

    void on_sent(uint64_t connection, const uint8_t* tcp, uint32_t payload, bool marked, instant now);
    // An ACK that is not `heard` is one that we drop ourselves. The peer has still said it.
    void on_received(uint64_t connection, const uint8_t* tcp, uint32_t payload, bool heard, instant now);
    const ledger_totals& totals() const { return totals_; }

private:
    struct mark {
        seq32 end;
        uint16_t bytes = 0;
        bool in_doubt = false;
        instant sent;
    };
    struct account {
        uint64_t connection = 0;
        seq32 first;  // the ISN
        seq32 sent_up_to;
        seq32 acknowledged;
        seq32 sacked;
        uint32_t settled = 0;  // of `marks`
        uint8_t ace = 5;       // RFC 9768 section 3.2.1
        bool accecn = false;
        bool passive = false;
        bool peer_closed = false;
        bool moved = false;       // ACE, since the last ACK that we heard
        std::vector<mark> marks;  // in the order of their sequence numbers
    };

    account& slot_of(uint64_t connection);
    void open(uint64_t connection, const uint8_t* tcp);
    uint32_t count_ace(account& flow, const uint8_t* tcp, uint32_t payload);
    void settle(account& flow, seq32 ack, bool ace_moved, instant now);

    bool marks_are_ce_;
    // Open addressing. Nothing is removed, since connections use the same ports again.
    std::vector<account> accounts_{64};
    size_t used_ = 0;
    ledger_totals totals_;
};

}  // namespace aceline::bench
