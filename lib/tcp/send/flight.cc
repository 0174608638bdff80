#include "tcp/send/flight.h"

#include <algorithm>

namespace aceline::tcp {

uint32_t flight::first_from(seq32 seq) const {
    if (empty() || !seq.after(front().seq)) {
        return head();
    }
    // Segments are mostly of one size, so interpolation usually finds the record at once.
    const uint64_t span = back().end().since(front().seq);
    uint32_t low = 0;
    uint32_t high = size();
    auto guess =
        static_cast<uint32_t>(std::min<uint64_t>(uint64_t{seq.since(front().seq)} * size() / span, high - 1));
    while (low < high) {
        const seq32 found = at(head() + guess).seq;
        if (found == seq) {
            return head() + guess;
        }
        if (found.before(seq)) {
            low = guess + 1;
        } else {
            high = guess;
        }
        guess = low + (high - low) / 2;
    }
    return head() + low;
}

void flight::split_to(uint32_t limit) {
    for (uint32_t left = size(); left > 0; --left) {
        uint32_t offset = 0;
        do {
            const uint32_t length = std::min(limit, front().payload.size() - offset);
            sent_segment& part =
                push(front().payload.share(offset, length), front().seq + offset, front().sent_at);
            part.sacked_run = front().sacked() ? 1 : 0;
            part.lost = front().lost;
            part.resent = front().resent;
            offset += length;
        } while (offset < front().payload.size());
        pop();
    }
}

}  // namespace aceline::tcp
