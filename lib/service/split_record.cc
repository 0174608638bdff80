#include "service/split_record.h"

#include <atomic>
#include <cstddef>
#include <cstring>

namespace aceline::service {
namespace {

uint32_t marker_of(split_entry& slot) {
    return std::atomic_ref(slot.marker).load(std::memory_order_acquire);
}

void set_marker(split_entry& slot, uint32_t marker) {
    std::atomic_ref(slot.marker).store(marker, std::memory_order_release);
}

// The marker goes last, so that a crash never leaves half an entry.
void fill_slot(split_entry& slot, const void* content, uint32_t marker) {
    std::memcpy(static_cast<void*>(&slot), content, offsetof(split_entry, marker));
    set_marker(slot, marker);
}

split_entry& second_slot_of(split_entry& slot) {
    return *(&slot + slot.to_second_slot());
}

wire::shim checked_shim(const wire::shim& stored) {
    return stored.size <= wire::shim::longest ? wire::shim::of(stored.kind, stored.view()) : wire::shim{};
}

}  // namespace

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

bool split_record::has_room(size_t slots) {
    for (; released_.size() < slots && never_used_ < share_.size(); ++never_used_) {
        if (!is_in_use(share_[never_used_])) {
            released_.push_back(&share_[never_used_]);
        }
    }
    return share_.empty() || released_.size() >= slots;
}

split_entry& split_record::reserve() {
    if (share_.empty() || !has_room(1)) {
        return scratch_;
    }
    split_entry& slot = *released_.back();
    released_.pop_back();
    slot.second_slot_at = 0;
    return slot;
}

bool split_record::extend(split_entry& slot) {
    if (slot.to_second_slot() == 0 && &slot != &scratch_ && has_room(1)) {
        const ptrdiff_t distance = &reserve() - &slot;
        slot.second_slot_at = static_cast<uint32_t>(distance) & INT32_MAX;
    }
    return slot.to_second_slot() != 0;
}

void split_record::write(split_entry& slot, const packet::path& to_client, const packet::path& to_server,
                         uint32_t client_side) {
    const split_shims shims{to_client.prefix.shim(), to_server.prefix.shim()};
    const bool extended = shims.to_client || shims.to_server ? extend(slot) : slot.to_second_slot() != 0;
    if (extended) {
        fill_slot(second_slot_of(slot), &shims, split_entry::second_slot);
    }
    const wire::flow_key& key = to_client.key;
    const split_entry flow{key.remote_address,   key.local_address,       key.remote_port,
                           key.local_port,       to_client.prefix.vlan(), to_client.remote_mac,
                           to_server.remote_mac, client_side & 1,         slot.second_slot_at};
    fill_slot(slot, &flow, extended ? split_entry::encapsulated : split_entry::plain);
}

void split_record::release(split_entry& slot) {
    if (&slot != &scratch_) {
        erase(slot);
        if (slot.to_second_slot() != 0) {
            released_.push_back(&second_slot_of(slot));
        }
        released_.push_back(&slot);
    }
}

void split_record::clear() {
    for (split_entry& slot : share_) {
        if (is_in_use(slot)) {
            set_marker(slot, 0);
        }
    }
}

bool is_in_use(split_entry& slot) {
    return holds_flow(slot) || marker_of(slot) == split_entry::second_slot;
}

bool holds_flow(split_entry& slot) {
    const uint32_t marker = marker_of(slot);
    return marker == split_entry::plain || marker == split_entry::encapsulated;
}

void erase(split_entry& slot) {
    // Another worker may take the slot as soon as it is free.
    split_entry* second = marker_of(slot) == split_entry::encapsulated ? &second_slot_of(slot) : nullptr;
    set_marker(slot, 0);
    if (second != nullptr) {
        set_marker(*second, 0);
    }
}

split_shims check_shims(std::span<split_entry> record, split_entry& flow) {
    if (marker_of(flow) != split_entry::encapsulated) {
        return {};
    }
    const auto second = static_cast<size_t>(&flow - record.data() + flow.to_second_slot());
    if (second >= record.size() || marker_of(record[second]) != split_entry::second_slot) {
        set_marker(flow, split_entry::plain);
        return {};
    }
    const auto stored = wire::load_raw<split_shims>(reinterpret_cast<const uint8_t*>(&record[second]));
    return {checked_shim(stored.to_client), checked_shim(stored.to_server)};
}

void erase_stray_shims(std::span<split_entry> record) {
    std::vector<bool> claimed(record.size());
    for (split_entry& slot : record) {
        if (marker_of(slot) == split_entry::encapsulated) {
            claimed[&second_slot_of(slot) - record.data()] = true;
        }
    }
    for (size_t i = 0; i < record.size(); ++i) {
        if (!claimed[i] && marker_of(record[i]) == split_entry::second_slot) {
            set_marker(record[i], 0);
        }
    }
}

}  // namespace aceline::service
