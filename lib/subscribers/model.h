// An access network as its operator describes it: circuits, and the tree of nodes above them.
#pragma once

#include <array>
#include <string>
#include <vector>

#include "base/rate.h"
#include "subscribers/settings.h"
#include "wire/address.h"

namespace aceline::subscribers {

inline constexpr uint32_t most_circuits = 2'000'000;
inline constexpr uint32_t most_prefixes = 8'000'000;
inline constexpr uint32_t most_nodes = 100'000;
inline constexpr uint32_t most_depth = 16;  // nodes above a circuit
inline constexpr bit_rate least_rate{8'000};
inline constexpr uint32_t no_parent = UINT32_MAX;

using rate_pair = std::array<bit_rate, 2>;  // by direction

// A circuit's own discipline. A member that is 0 leaves the port's.
struct queue_choice {
    uint8_t aqm = 0;     // 1 + aqm::algorithm::index()
    uint8_t signal = 0;  // 1 + an aqm::signal

    friend bool operator==(queue_choice, queue_choice) = default;
};

struct circuit {
    std::string id;
    std::string name;
    rate_pair guaranteed;         // at most `greatest`
    rate_pair greatest;           // none: only the nodes above it limit it
    uint32_t parent = no_parent;  // an index in network::nodes
    std::array<queue_choice, 2> queue;
    uint16_t profile = 0;  // of its access legs: 1 + an index in service::settings::circuit_profiles, or 0

    friend bool operator==(const circuit&, const circuit&) = default;
};

struct circuit_prefix {
    wire::ip_prefix prefix;
    uint32_t circuit = 0;  // an index in network::circuits

    friend bool operator==(const circuit_prefix&, const circuit_prefix&) = default;
};

// An access point or a site.
struct node {
    std::string name;
    uint32_t parent = no_parent;
    rate_pair rate;   // none: not limited
    rate_pair least;  // if set, the node follows its link between this and `rate`

    friend bool operator==(const node&, const node&) = default;
};

// Ids, node names and prefixes are unique, and every node comes after its parent. The longest prefix wins.
struct network {
    std::vector<circuit> circuits;
    std::vector<circuit_prefix> prefixes;
    std::vector<node> nodes;
    bool equal_shares = false;  // a full link is shared equally, whatever the plans

    friend bool operator==(const network&, const network&) = default;
};

}  // namespace aceline::subscribers
