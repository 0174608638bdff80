#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <type_traits>

namespace aceline {

// A SipHash key, for values that outsiders must not predict: ISNs, cookies and the keys of other hashes.
// The appliance fills it from the system's entropy; virtual-time runs from their seed.
struct secret {
    std::array<uint64_t, 2> key{};

    uint64_t hash_bytes(std::span<const std::byte> message) const;

    template <class Message>
        requires std::has_unique_object_representations_v<Message>
    uint64_t hash(const Message& message) const {
        return hash_bytes(std::as_bytes(std::span(&message, 1)));
    }

    // An independent key for one purpose.
    secret derive(uint64_t purpose) const {
        return {{hash(std::array<uint64_t, 2>{purpose, 0}), hash(std::array<uint64_t, 2>{purpose, 1})}};
    }
};

}  // namespace aceline
