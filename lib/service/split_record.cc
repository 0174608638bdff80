#include "service/split_record.h"

#include <atomic>
#include <cstddef>
#include <cstring>

namespace aceline::service {

split_entry split_entry::of(const packet::path& to_client, const packet::path& to_server,
                            uint32_t client_side) {
    const wire::flow_key& key = to_client.key;
    return {key.remote_address, key.local_address,    key.remote_port,      key.local_port,
            to_client.vlan,     to_client.remote_mac, to_server.remote_mac, client_side};
}

packet::path split_entry::path_to_client(uint16_t port) const {
    return {{server, client, server_port, client_port, wire::zone_id::of(port, vlan)},
            client_mac,
            server_mac,
            vlan,
            packet::path::pinned};
}

std::span<split_entry> split_record::entries_in(std::span<std::byte> memory) {
    return {reinterpret_cast<split_entry*>(memory.data()), memory.size() / sizeof(split_entry)};
}

bool split_record::full() {
    if (share_.empty() || !released_.empty()) {
        return false;
    }
    while (never_used_ < share_.size() && is_in_use(share_[never_used_])) {
        ++never_used_;
    }
    return never_used_ == share_.size();
}

split_entry& split_record::reserve() {
    if (share_.empty() || full()) {
        return scratch_;
    }
    if (released_.empty()) {
        return share_[never_used_++];
    }
    split_entry& slot = *released_.back();
    released_.pop_back();
    return slot;
}

// The marker goes last, so that a crash never leaves half an entry.
void split_record::write(split_entry& slot, const split_entry& flow) {
    std::memcpy(static_cast<void*>(&slot), &flow, offsetof(split_entry, marker));
    std::atomic_ref(slot.marker).store(split_entry::in_use, std::memory_order_release);
}

void split_record::release(split_entry& slot) {
    if (&slot != &scratch_) {
        erase(slot);
        released_.push_back(&slot);
    }
}

void split_record::clear() {
    for (split_entry& slot : share_) {
        if (is_in_use(slot)) {
            erase(slot);
        }
    }
}

bool is_in_use(split_entry& slot) {
    return std::atomic_ref(slot.marker).load(std::memory_order_acquire) == split_entry::in_use;
}

void erase(split_entry& slot) {
    std::atomic_ref(slot.marker).store(0, std::memory_order_release);
}

}  // namespace aceline::service
