#pragma once

#include <array>
#include <atomic>
#include <cstdint>

namespace aceline::subscribers {

// An array that one thread grows while others use it. Its items never move.
template <class Item, uint32_t Most>
class slot_array {
public:
    slot_array() = default;
    slot_array(const slot_array&) = delete;
    slot_array& operator=(const slot_array&) = delete;
    ~slot_array() {
        for (std::atomic<Item*>& chunk : chunks_) {
            delete[] chunk.load();
        }
    }

    // Only for a slot that has been made.
    Item& operator[](uint32_t slot) const {
        return chunks_[slot / chunk_size].load(std::memory_order_acquire)[slot % chunk_size];
    }
    // Null unless the slot has been made, or lies near one that has.
    Item* find(uint32_t slot) const {
        Item* chunk = chunks_[slot / chunk_size].load(std::memory_order_acquire);
        return chunk == nullptr ? nullptr : chunk + slot % chunk_size;
    }
    Item& make(uint32_t slot) {
        if (std::atomic<Item*>& chunk = chunks_.at(slot / chunk_size); chunk == nullptr) {
            chunk = new Item[chunk_size]();
        }
        return (*this)[slot];
    }

private:
    static constexpr uint32_t chunk_size = 512;

    std::array<std::atomic<Item*>, Most / chunk_size + 1> chunks_{};
};

}  // namespace aceline::subscribers
