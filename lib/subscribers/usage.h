// What has been measured of a circuit or a node. Workers add to it without a lock, and any thread may read
// it. The totals are exact. A race may cost the figures of the last seconds a few samples.
#pragma once

#include <bit>

#include "subscribers/shared_rates.h"

namespace aceline::subscribers {

// Recent figures are kept by epochs of about a second. No epoch is 0.
inline constexpr duration epoch_length{1 << 30};
constexpr uint32_t epoch_of(instant when) {
    return static_cast<uint32_t>(when.time_since_epoch() / epoch_length) + 1;
}

struct traffic_totals {
    uint64_t bytes = 0;
    uint64_t drops = 0;
    uint64_t ce_marks = 0;
    uint64_t sce_marks = 0;
};

// Counts of queue delays: two bins to each doubling, from 65 us to 3 s.
struct delay_bins {
    static constexpr size_t size = 32;

    static size_t bin_of(duration delay) {
        const uint64_t units = std::min<uint64_t>(static_cast<uint64_t>(delay.count()) >> 15, 0xffff);
        const auto shift = static_cast<unsigned>(std::bit_width(units >> 2));
        return size_t{2} * shift + (units >> shift);
    }
    static duration start_of(size_t bin);

    std::array<uint16_t, size> counts{};
};

// One direction.
class traffic_record {
public:
    // `more` and `delays` are all of one epoch.
    void add(uint32_t epoch, const traffic_totals& more, const delay_bins& delays);
    void add_totals(const traffic_totals& more);
    void clear();

    traffic_totals totals() const { return {bytes_, drops_, ce_marks_, sce_marks_}; }
    // In the last whole epoch.
    bit_rate rate(instant now) const;
    // Of the last few epochs that had traffic. Zero after a minute without any.
    duration delay_p99(instant now) const;

private:
    relaxed<uint64_t> bytes_, drops_, ce_marks_, sce_marks_;
    relaxed<uint32_t> epoch_;
    relaxed<uint64_t> bytes_in_epoch_, bytes_in_last_epoch_;
    std::array<relaxed<uint32_t>, delay_bins::size> delays_;
};

// What TCP shows of the path between us and the subscriber.
class access_record {
public:
    // Returns by how much the sample exceeds the least of the last minute or two.
    duration add_rtt(duration sample, instant now);
    void add_segments(uint32_t sent, uint32_t retransmitted, instant now);
    void clear();

    // Both are zero after a minute without a sample.
    duration rtt(instant now) const;
    double retransmitted_share(instant now) const;

private:
    relaxed<uint32_t> rtt_epoch_, segments_epoch_;
    relaxed<duration> rtt_, least_, least_before_;
    relaxed<uint64_t> sent_, retransmitted_;
};

struct usage {
    std::array<traffic_record, 2> traffic;  // by direction
    access_record access;
};

}  // namespace aceline::subscribers
