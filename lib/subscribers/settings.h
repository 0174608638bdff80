#pragma once

#include <cstdint>
#include <memory>

namespace aceline::subscribers {

// Down is towards the subscriber.
enum direction : uint8_t { down, up };

struct network;

// The `subscribers` block.
struct settings {
    std::shared_ptr<const subscribers::network> network;  // null: there is no such block
    uint16_t port = 0;                                    // the one that faces the subscribers

    bool operator==(const settings& other) const;
};

}  // namespace aceline::subscribers
