#include "tcp/receive/reassembly.h"

#include <algorithm>

#include "tcp/send/send_queue.h"

namespace aceline::tcp {

// New data goes at the very end and repairs at the very start, so neither needs a search.
reassembly::run_map::iterator reassembly::first_after(seq32 seq) {
    if (empty() || !seq.before(runs_.rbegin()->first)) {
        return runs_.end();
    }
    return seq.before(runs_.begin()->first) ? runs_.begin() : runs_.upper_bound(seq);
}

reassembly::run_map::iterator reassembly::fill_gap(run_map::iterator next, seq32 seq, packet::slice part) {
    constexpr uint32_t compact_up_to = 1024;
    auto grown = next == runs_.begin() ? runs_.end() : std::prev(next);
    if (grown == runs_.end() || grown->second.end != seq) {
        grown = runs_.emplace_hint(next, seq, run{seq, slice_list(runs_.get_allocator())});
    }
    auto& [end, slices] = grown->second;
    end += part.size();
    if (slices.empty() || !compact(slices.back(), part, compact_up_to)) {
        slices.push_back(std::move(part));
        ++buffers_;
    }
    if (next != runs_.end() && next->first == end) {
        end = next->second.end;
        slices.splice(slices.end(), next->second.slices);
        forget_recent(next);
        runs_.erase(next);
    }
    return grown;
}

std::optional<wire::sack_block> reassembly::insert(seq32 seq, std::span<packet::slice> payload) {
    std::optional<wire::sack_block> duplicate;
    for (packet::slice& rest : payload) {
        const seq32 end = seq + rest.size();
        while (seq != end) {
            const auto next = first_after(seq);
            seq32 until = end;
            if (next != runs_.begin() && std::prev(next)->second.end.after(seq)) {
                until = earlier(end, std::prev(next)->second.end);
                note_recent(std::prev(next));
                if (!duplicate || duplicate->end == seq) {
                    duplicate = {duplicate ? duplicate->start : seq, until};
                }
            } else if (next != runs_.end() && next->first.before(end)) {
                until = next->first;
                note_recent(fill_gap(next, seq, rest.share(0, until.since(seq))));
            } else {
                note_recent(fill_gap(next, seq, std::move(rest)));
                seq = end;
                break;
            }
            rest.drop_front(until.since(seq));
            seq = until;
        }
    }

    return duplicate;
}

void reassembly::forget_recent(run_map::iterator gone) {
    const auto recent = std::span(recent_).first(recent_count_);
    recent_count_ = std::remove(recent.begin(), recent.end(), gone) - recent.begin();
}

void reassembly::note_recent(run_map::iterator changed) {
    forget_recent(changed);
    recent_ = {changed, recent_[0], recent_[1], recent_[2]};
    recent_count_ = std::min(recent_count_ + 1, recent_.size());
}

reassembly::slice_list reassembly::take_from(seq32 next) {
    if (empty() || runs_.begin()->first != next) {
        return slice_list(runs_.get_allocator());
    }
    forget_recent(runs_.begin());
    slice_list ready = std::move(runs_.begin()->second.slices);
    runs_.erase(runs_.begin());
    buffers_ -= static_cast<uint32_t>(ready.size());
    return ready;
}

void reassembly::describe(wire::tcp_options& options, size_t most) const {
    const size_t first = options.sack_count;
    const auto add = [&](const run_map::value_type& entry) {
        const auto listed = options.sack_blocks().subspan(first);
        if (options.sack_count < most &&
            std::ranges::none_of(
                listed, [&](wire::sack_block block) { return block.start == entry.first; })) {
            options.sack[options.sack_count++] = {entry.first, entry.second.end};
        }
    };
    for (const auto entry : std::span(recent_).first(recent_count_)) {
        add(*entry);
    }
    for (auto entry = runs_.begin(); entry != runs_.end() && options.sack_count < most; ++entry) {
        add(*entry);
    }
}

}  // namespace aceline::tcp
