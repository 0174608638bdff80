// One version of the network, with the tables that find things in it. It never changes, so any thread may use
// it.
#pragma once

#include <optional>
#include <string_view>

#include "subscribers/prefix_index.h"

namespace aceline::subscribers {

// Finds an item by its name, with four bytes for each place. The names stay where they are.
template <class Item, std::string Item::* Name>
class name_index {
public:
    explicit name_index(std::span<const Item> items) : items_(items), places_(2 * items.size() + 1) {
        for (uint32_t index = 0; index < items.size(); ++index) {
            places_[place_of(items[index].*Name)] = index + 1;
        }
    }

    std::optional<uint32_t> find(std::string_view name) const {
        const uint32_t held = places_[place_of(name)];
        return held == 0 ? std::nullopt : std::optional(held - 1);
    }

private:
    size_t place_of(std::string_view name) const {
        size_t place = std::hash<std::string_view>{}(name) % places_.size();
        while (places_[place] != 0 && items_[places_[place] - 1].*Name != name) {
            place = (place + 1) % places_.size();
        }
        return place;
    }

    std::span<const Item> items_;
    std::vector<uint32_t> places_;  // 1 + an index, or 0
};

// The scale of the turns in which circuits share a full node; see aqm/circuits/turns.h. Times are
// nanoseconds.
struct sharing_scale {
    float typical_plan = 0;  // bytes a nanosecond
    float plan_time = 0;     // a circuit's turn is what its plan sends in this time
    float horizon = 0;       // from this length of a round on, only guarantees count
    bool by_plan = true;     // otherwise every circuit counts as typical
};

sharing_scale scale_for(const network& plans, direction way);

// A circuit or node keeps its slot for as long as it exists. Slot 0 is for traffic of no circuit, and no
// node.
struct directory {
    // The index in network::circuits of the circuit that has the address.
    std::optional<uint32_t> circuit_at(const wire::ip_address& address) const {
        const uint32_t slot = slot_at.find(address);
        return slot == 0 ? std::nullopt : std::optional(circuit_in_slot[slot]);
    }

    std::shared_ptr<const subscribers::network> network;
    name_index<circuit, &circuit::id> circuit_ids;
    name_index<node, &node::name> node_names;
    std::vector<uint32_t> circuit_slots;  // as network::circuits
    std::vector<uint32_t> node_slots;     // as network::nodes
    std::vector<uint32_t> circuit_in_slot;
    std::vector<uint32_t> following_slots;  // of the nodes that follow their links
    prefix_index slot_at;
    std::array<sharing_scale, 2> scale;
};

}  // namespace aceline::subscribers
