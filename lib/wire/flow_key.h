#pragma once

#include <array>

#include "base/random.h"
#include "base/secret.h"
#include "wire/address.h"
#include "wire/ethernet.h"

namespace aceline::wire {

// A port's index with the VLAN ids on it. The same addresses in two zones are different flows.
struct zone_id {
    uint32_t raw = 0;

    static constexpr zone_id of(uint32_t port, const vlan_tags& vlan) {
        return {port << 24 | uint32_t{vlan.outer_id()} << 12 | vlan.inner_id()};
    }
    friend constexpr bool operator==(zone_id, zone_id) = default;
    constexpr uint16_t port() const { return static_cast<uint16_t>(raw >> 24); }
};

// Names one connection as we see it: `local` is the destination of what arrives.
struct flow_key {
    ip_address local_address;
    ip_address remote_address;
    uint16_t local_port = 0;
    uint16_t remote_port = 0;
    zone_id zone;

    friend constexpr bool operator==(const flow_key&, const flow_key&) = default;
    constexpr endpoint local() const { return {local_address, local_port}; }
    constexpr endpoint remote() const { return {remote_address, remote_port}; }
};

// Keyed, so that nobody outside can choose flows that collide; three multiplications, since every packet
// pays.
class flow_hasher {
public:
    explicit flow_hasher(const secret& key) {
        for (uint64_t i = 0; i < keys_.size(); ++i) {
            keys_[i] = key.hash(i);
        }
    }

    uint32_t operator()(const flow_key& flow) const {
        const auto& local = flow.local_address.words;
        const auto& remote = flow.remote_address.words;
        const uint64_t addresses = fold_multiply(local[0] ^ keys_[0], local[1] ^ keys_[1]) +
                                   fold_multiply(remote[0] ^ keys_[2], remote[1] ^ keys_[3]);
        const uint64_t rest =
            uint64_t{flow.zone.raw} << 32 | uint32_t{flow.remote_port} << 16 | flow.local_port;
        const uint64_t mixed = fold_multiply(addresses ^ keys_[4], rest ^ keys_[5]);
        return static_cast<uint32_t>(mixed ^ mixed >> 32);
    }

private:
    std::array<uint64_t, 6> keys_{};
};

}  // namespace aceline::wire
