// The record of split flows, in memory that outlives the process.
#pragma once

#include <optional>
#include <span>
#include <vector>

#include "packet/path.h"

namespace aceline::service {

// Enough to reach both ends of a flow. This is the file's format: a change needs a new `in_use`.
struct split_entry {
    static constexpr uint32_t in_use = 0x31656361;  // "ace1"

    wire::ip_address client;
    wire::ip_address server;
    uint16_t client_port = 0;
    uint16_t server_port = 0;
    wire::vlan_tags vlan;
    wire::mac_address client_mac;
    wire::mac_address server_mac;
    uint32_t client_side = 0;  // 0 or 1, since the ports may be renumbered
    uint32_t marker = 0;

    static split_entry of(const packet::path& to_client, const packet::path& to_server, uint32_t client_side);
    packet::path path_to_client(uint16_t port) const;
};
static_assert(sizeof(split_entry) == 64);

// One worker's share of the record. With no record, every slot it gives out is a scratch one.
class split_record {
public:
    // Room for as many flows again, so that those of an earlier run can stay until they are reset.
    static size_t bytes_for(size_t flows) { return 2 * flows * sizeof(split_entry); }
    static std::span<split_entry> entries_in(std::span<std::byte> memory);

    explicit split_record(std::span<split_entry> share) : share_(share) {
        released_.reserve(share.size());  // so that release() never allocates
    }

    bool full();
    // If it is full, as it may be for restored flows, the slot is a scratch one.
    split_entry& reserve();
    static void write(split_entry& slot, const split_entry& flow);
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
void erase(split_entry& slot);

}  // namespace aceline::service
