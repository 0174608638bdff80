// The record of split flows, in memory that outlives the process.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "packet/path.h"

namespace aceline::service {

// Enough to reach both ends of a flow. This is the file's format: a change needs a new marker.
struct split_entry {
    static constexpr uint32_t plain = 0x31656361;         // "ace1"
    static constexpr uint32_t encapsulated = 0x32656361;  // "ace2": the flow has a second slot
    static constexpr uint32_t second_slot = 0x73656361;   // "aces": it holds a split_shims

    wire::ip_address client;
    wire::ip_address server;
    uint16_t client_port = 0;
    uint16_t server_port = 0;
    wire::vlan_tags vlan;
    wire::mac_address client_mac;
    wire::mac_address server_mac;
    uint32_t client_side : 1 = 0;      // and not a port, since the ports may be renumbered
    uint32_t second_slot_at : 31 = 0;  // from this one, in two's complement
    uint32_t marker = 0;

    int32_t to_second_slot() const { return static_cast<int32_t>(uint32_t{second_slot_at} << 1) >> 1; }
    // Without its shim.
    packet::path path_to_client(uint16_t port) const;
};
static_assert(sizeof(split_entry) == 64);

struct split_shims {
    wire::shim to_client;
    wire::shim to_server;
};
static_assert(sizeof(split_shims) == 60);

// One worker's share of the record. With no record, every slot it gives out is a scratch one.
class split_record {
public:
    // Room for as many flows again, so that those of an earlier run can stay until they are reset.
    static size_t bytes_for(size_t flows) { return 2 * flows * sizeof(split_entry); }
    static std::span<split_entry> entries_in(std::span<std::byte> memory);

    explicit split_record(std::span<split_entry> share) : share_(share) {
        released_.reserve(share.size());  // so that release() never allocates
    }

    bool has_room(size_t slots);
    // If it is full, as it may be for restored flows, the slot is a scratch one.
    split_entry& reserve();
    // Reserves the second slot that a flow with a shim needs. False if there is none.
    bool extend(split_entry& slot);
    void write(split_entry& slot, const packet::path& to_client, const packet::path& to_server,
               uint32_t client_side);
    void release(split_entry& slot);
    // For a record from which nothing has been reserved.
    void clear();

private:
    std::span<split_entry> share_;
    size_t never_used_ = 0;
    std::vector<split_entry*> released_;
    split_entry scratch_;
};

// Any worker may call these on any slot.
bool is_in_use(split_entry& slot);
bool holds_flow(split_entry& slot);
// With its second slot.
void erase(split_entry& slot);

// For the record of an earlier run, before any worker uses it. The first makes a flow whose second slot is
// damaged a plain one. The second, once all flows are checked, frees the second slots that a crash has left
// without a flow.
split_shims check_shims(std::span<split_entry> record, split_entry& flow);
void erase_stray_shims(std::span<split_entry> record);

}  // namespace aceline::service
