// Data that arrived beyond a hole, and the SACK blocks that describe it (RFC 2018).
#pragma once

#include <list>
#include <map>
#include <optional>

#include "base/block_pool.h"
#include "packet/slice.h"
#include "tcp/snapshot.h"
#include "wire/tcp.h"

namespace aceline::tcp {

class reassembly {
public:
    using slice_list = std::pmr::list<packet::slice>;

    explicit reassembly(block_pool& memory) : runs_(&memory) {}

    bool empty() const { return runs_.empty(); }
    uint32_t buffers() const { return buffers_; }

    // Where bytes overlap, those that came first are kept. Returns the first range that was here already.
    std::optional<wire::sack_block> insert(seq32 seq, std::span<packet::slice> payload);
    // The first run, if it starts at `next`.
    slice_list take_from(seq32 next);
    // Adds up to `most` blocks in all, the most recently changed first.
    void describe(wire::tcp_options& options, size_t most) const;

    std::optional<seq32> fin;

    void persist(snapshot& ar, packet::pool& buffers);

private:
    struct run {
        seq32 end;
        slice_list slices;
    };
    // All keys lie in one window, where wrapping order is transitive.
    struct window_order {
        bool operator()(seq32 a, seq32 b) const { return a.before(b); }
    };
    using run_map = std::pmr::map<seq32, run, window_order>;

    run_map::iterator first_after(seq32 seq);
    run_map::iterator fill_gap(run_map::iterator next, seq32 seq, packet::slice part);
    void note_recent(run_map::iterator changed);
    void forget_recent(run_map::iterator gone);

    run_map runs_;
    std::array<run_map::iterator, 4> recent_{};
    size_t recent_count_ = 0;
    uint32_t buffers_ = 0;
};

}  // namespace aceline::tcp
