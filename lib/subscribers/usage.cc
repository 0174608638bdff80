#include "subscribers/usage.h"

namespace aceline::subscribers {
namespace {

constexpr uint32_t epochs_remembered = 60;
constexpr uint32_t sample_weight = 16;  // so that a lone sample outlasts two decays

bool is_recent(uint32_t epoch, instant now) {
    return epoch != 0 && epoch + epochs_remembered >= epoch_of(now);
}

// Only one caller begins each epoch, and is told how many have passed. The others get 0.
uint32_t advance(relaxed<uint32_t>& current, uint32_t epoch) {
    for (uint32_t seen = current; seen < epoch;) {
        if (current.replace(seen, epoch)) {
            return epoch - seen;
        }
    }
    return 0;
}

}  // namespace

duration delay_bins::start_of(size_t bin) {
    return duration{(bin < 2 ? bin : (2 + bin % 2) << (bin / 2 - 1)) << 15};
}

void traffic_record::add(uint32_t epoch, const traffic_totals& more, const delay_bins& delays) {
    add_totals(more);
    if (const uint32_t passed = advance(epoch_, epoch); passed != 0) {
        const uint64_t bytes = bytes_in_epoch_.exchange(0);
        bytes_in_last_epoch_ = passed == 1 ? bytes : 0;
        for (relaxed<uint32_t>& bin : delays_) {
            bin = passed > epochs_remembered ? 0 : bin / 4;
        }
    }
    if (const uint32_t age = epoch_ - epoch; age <= 1) {
        (age == 0 ? bytes_in_epoch_ : bytes_in_last_epoch_).add(more.bytes);
    }
    for (size_t bin = 0; bin < delay_bins::size; ++bin) {
        if (delays.counts[bin] != 0) {
            delays_[bin].add(sample_weight * delays.counts[bin]);
        }
    }
}

void traffic_record::add_totals(const traffic_totals& more) {
    bytes_.add(more.bytes);
    if ((more.drops | more.ce_marks | more.sce_marks) != 0) {
        drops_.add(more.drops);
        ce_marks_.add(more.ce_marks);
        sce_marks_.add(more.sce_marks);
    }
}

void traffic_record::clear() {
    for (relaxed<uint64_t>* total : {&bytes_, &drops_, &ce_marks_, &sce_marks_}) {
        *total = 0;
    }
    epoch_ = 0;  // the next add() then discards the rest
}

bit_rate traffic_record::rate(instant now) const {
    const uint32_t epoch = epoch_;
    const uint64_t bytes = epoch == 0                   ? 0
                           : epoch >= epoch_of(now)     ? uint64_t{bytes_in_last_epoch_}
                           : epoch + 1 == epoch_of(now) ? uint64_t{bytes_in_epoch_}
                                                        : 0;
    return {static_cast<uint64_t>(static_cast<double>(bytes) * 8 / to_seconds(epoch_length))};
}

duration traffic_record::delay_p99(instant now) const {
    std::array<double, delay_bins::size> counts{};
    double above = 0;
    for (size_t bin = 0; is_recent(epoch_, now) && bin < counts.size(); ++bin) {
        counts[bin] = delays_[bin];
        above += counts[bin] / 100;
    }
    for (size_t bin = counts.size() - 1; bin != 0; above -= counts[bin--]) {
        if (counts[bin] > above) {
            return (delay_bins::start_of(bin) + delay_bins::start_of(bin + 1)) / 2;
        }
    }
    return {};
}

duration access_record::add_rtt(duration sample, instant now) {
    const uint32_t epoch = epoch_of(now);
    const bool fresh = !is_recent(rtt_epoch_, now);
    if (rtt_epoch_.exchange(epoch) / epochs_remembered != epoch / epochs_remembered || fresh) {
        least_before_ = least_.exchange(sample);
    }
    const duration before = rtt_;
    if (before == 0s) {
        least_before_ = sample;
    }
    rtt_ = fresh ? sample : before + (sample - before) / 8;
    least_ = std::min<duration>(least_, sample);
    return sample - std::min<duration>(least_, least_before_);
}

void access_record::add_segments(uint32_t sent, uint32_t retransmitted, instant now) {
    if (const uint32_t passed = advance(segments_epoch_, epoch_of(now)); passed != 0) {
        for (relaxed<uint64_t>* count : {&sent_, &retransmitted_}) {
            *count = passed > epochs_remembered ? 0 : *count * 7 / 8;
        }
    }
    sent_.add(uint64_t{sample_weight} * sent);
    retransmitted_.add(uint64_t{sample_weight} * retransmitted);
}

void access_record::clear() {
    rtt_epoch_ = 0;
    rtt_ = 0s;
    segments_epoch_ = 0;
    sent_ = 0;
    retransmitted_ = 0;
}

duration access_record::rtt(instant now) const {
    return is_recent(rtt_epoch_, now) ? duration{rtt_} : 0s;
}

// One loss among a few segments says little, so it counts as among fifty.
double access_record::retransmitted_share(instant now) const {
    const auto sent = static_cast<double>(std::max<uint64_t>(sent_, uint64_t{50} * sample_weight));
    return is_recent(segments_epoch_, now) ? std::min(static_cast<double>(retransmitted_) / sent, 1.0) : 0;
}

}  // namespace aceline::subscribers
