#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/rate.h"
#include "wire/address.h"

namespace aceline::aqm {

inline constexpr int32_t least_overhead = -64;
inline constexpr int32_t most_overhead = 256;
inline constexpr uint32_t largest_min_frame = 256;

// What a port's marks mean. ECT(1) has two meanings, so a port serves only one of them.
enum class signal : uint8_t { ce, sce, l4s };

constexpr std::string_view name_of(signal marks) {
    return marks == signal::ce ? "ce" : marks == signal::sce ? "sce" : "l4s";
}

// One of the registered disciplines.
class algorithm {
public:
    algorithm() = default;  // fq-codel
    static std::optional<algorithm> named(std::string_view name);
    static std::vector<std::string_view> names();

    std::string_view name() const;
    bool supports(signal marks) const;
    // For settings that name none: l4s for dualpi2, sce for two-queue, otherwise ce.
    signal default_signal() const;
    size_t index() const { return index_; }

    friend bool operator==(algorithm, algorithm) = default;

private:
    explicit algorithm(size_t index) : index_(index) {}
    size_t index_ = 0;
};

// How the link below carries a frame: as it is, in 53-byte ATM cells, or with PTM's 64/65 encoding.
enum class framing : uint8_t { none, atm, ptm };

// The chance of an SCE mark against queue delay (SCE section 7.1).
enum class sce_shape : uint8_t {
    threshold,      // none up to `start`, then all
    ramp,           // from none at `start` to all at the target
    two_part_ramp,  // to 1/sqrt(crossover_window) at the target, then to all at twice the target
};

struct sce_marking {
    sce_shape shape = sce_shape::ramp;
    std::optional<duration> start;   // half the target unless set
    uint32_t crossover_window = 64;  // segments

    friend bool operator==(const sce_marking&, const sce_marking&) = default;
};

struct subscriber {
    wire::ip_prefix prefix;  // the longest match wins
    bit_rate rate;
    uint8_t each = 0;  // if set, every subnet of this length in `prefix` is a subscriber with that rate

    friend bool operator==(const subscriber&, const subscriber&) = default;
};

inline uint32_t subscribers_in(const subscriber& rule) {
    return rule.each == 0 ? 1 : 1U << (rule.each - rule.prefix.length);
}

enum class subscriber_key : uint8_t { destination, source };

// A port's `egress:` block. The members are named as its keys.
struct settings {
    bit_rate rate;
    int32_t overhead = 0;    // bytes added to each frame, which is counted without its FCS
    uint32_t min_frame = 0;  // the least a frame counts, with its overhead
    aqm::framing framing = framing::none;
    duration burst = 4ms;  // the most lost time that a late worker makes up

    algorithm aqm;
    aqm::signal signal = signal::ce;
    bool ecn = true;                 // false drops where it would mark
    std::optional<duration> target;  // the discipline's own unless set
    duration interval = 100ms;       // the longest usual round trip
    duration l4s_threshold = 1ms;
    uint32_t flows = 16384;  // fq-codel's queues

    uint32_t limit = 10240;   // frames, for each worker
    duration buffer = 250ms;  // the most a queue holds, as time at its rate

    sce_marking sce;
    bool sce_dscp_required = true;  // the key is `sce_dscp: required | ignored`
    bool sce_boundary = false;      // SCE DSCPs are bleached here (SCE section 6.2)
    bool ack_filter = false;

    std::vector<subscriber> subscribers;
    subscriber_key subscriber_match = subscriber_key::destination;

    friend bool operator==(const settings&, const settings&) = default;
};

// Our own senders may exceed `limit` by this much, so that a burst once begun is never dropped.
inline constexpr uint32_t own_frame_reserve = 512;

// The most frames one worker's egress stage ever holds.
inline uint32_t most_frames(const settings& config) {
    return config.limit + own_frame_reserve;
}

duration target_of(const settings& config);

struct objection {
    std::string key;  // below `egress`: "signal", "sce.start", "subscribers"
    std::string reason;
};

// Every value out of range and every senseless combination. An egress stage takes only settings with none.
// With `has_plans`, circuits limit the rate, so the port needs none of its own.
std::vector<objection> objections_to(const settings& config, bool has_plans = false);

}  // namespace aceline::aqm
