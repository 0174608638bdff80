// What earlier connections learnt about servers and the paths to them (RFC 9768 3.1.4.1, ECN++ 3.2.1.2).
#pragma once

#include <optional>
#include <vector>

#include "base/secret.h"
#include "base/time.h"
#include "wire/address.h"

namespace aceline::ecn {

// What a SYN may ask for, from the most to the least.
enum class syn_level : uint8_t { ect_accecn, accecn, classic, plain };

class host_cache {
public:
    // Loss is common, so a level is given up only after this many connections in a row failed with it and
    // succeeded without, spread out enough not to share one outage.
    static constexpr uint32_t failures_to_give_up = 3;
    static constexpr duration failure_spacing = 5s;
    static constexpr duration blockage_lifetime = 30min;

    struct knowledge {
        std::optional<bool> has_accecn;
        syn_level first_level = syn_level::ect_accecn;  // the levels before it are thought to be blocked
    };

    explicit host_cache(const secret& key);

    knowledge about(const wire::ip_address& host, instant now) const;
    // A SYN of this level was answered.
    void note_answer(const wire::ip_address& host, syn_level tried, bool with_accecn, instant now);
    // SYNs of this level went unanswered, but one that asked for less was answered.
    void note_blockage(const wire::ip_address& host, syn_level tried, instant now);

private:
    static constexpr size_t sets = 256;
    static constexpr size_t ways = 4;

    struct entry {
        wire::ip_address host;
        instant used = instant::min();
        instant failed;
        knowledge known;
        uint8_t failures = 0;

        knowledge at(instant now) const;
    };

    size_t first_way(const wire::ip_address& host) const;
    // Evicts the entry of its set that was used longest ago.
    entry& find_or_make(const wire::ip_address& host, instant now);

    secret key_;
    std::vector<entry> entries_;
};

}  // namespace aceline::ecn
