#include <gtest/gtest.h>

#include "subscribers/store.h"

namespace aceline::subscribers {
namespace {

// The addresses lie close together, so that prefixes nest.
wire::ip_address nearby_address(random_source& random, bool v4) {
    std::array<uint8_t, 16> bytes{};
    for (uint8_t& byte : bytes) {
        byte = static_cast<uint8_t>(random.chance(v4 ? 0.8 : 0.15) ? random.next() & 0x93 : 0);
    }
    bytes[0] = v4 ? 198 : 0x20;
    return v4 ? wire::ip_address::load_v4(bytes.data()) : wire::ip_address::load_v6(bytes.data());
}

TEST(prefix_index, agrees_with_a_search_of_every_prefix) {
    random_source random(1);
    std::vector<circuit_prefix> prefixes;
    std::vector<uint32_t> slots;
    while (prefixes.size() < 300) {
        const bool v4 = random.chance(0.5);
        wire::ip_prefix prefix{nearby_address(random, v4),
                               static_cast<uint8_t>(10 + random.below(v4 ? 23 : 119))};
        prefix.address = prefix.network();
        if (std::ranges::count(prefixes, prefix, &circuit_prefix::prefix) == 0) {
            prefixes.push_back({prefix, static_cast<uint32_t>(slots.size())});
            slots.push_back(static_cast<uint32_t>(slots.size() + 1));
        }
    }
    const prefix_index index(prefixes, slots);
    int matches = 0;
    for (int i = 0; i < 1000; ++i) {
        const wire::ip_address address = nearby_address(random, i % 2 == 0);
        const circuit_prefix* longest = nullptr;
        for (const circuit_prefix& each : prefixes) {
            if (each.prefix.contains(address) &&
                (longest == nullptr || each.prefix.length > longest->prefix.length)) {
                longest = &each;
            }
        }
        ASSERT_EQ(index.find(address), longest == nullptr ? 0 : slots[longest->circuit])
            << to_string(address);
        matches += longest == nullptr ? 0 : 1;
    }
    EXPECT_GT(matches, 300);
}

std::shared_ptr<network> circuits_named(std::initializer_list<const char*> ids) {
    auto made = std::make_shared<network>();
    for (const char* id : ids) {
        made->circuits.push_back({.id = id, .greatest = {megabits(1), megabits(1)}});
    }
    return made;
}

TEST(subscriber_store, a_circuit_keeps_its_totals_and_a_new_one_inherits_none) {
    store circuits;
    const instant now{1h};
    const auto bytes_of = [&](const char* id) {
        const auto known = circuits.current();
        return circuits.report_on(*known, kind::circuit, known->circuit_ids.find(id).value(), now)
            .halves[up]
            .totals.bytes;
    };
    const auto first = circuits.update(circuits_named({"a", "b"}));
    for (const uint32_t slot : first->circuit_slots) {
        circuits.add_traffic(slot, up, epoch_of(now), {.bytes = 100}, {});
    }
    circuits.override_rates(kind::circuit, "a", {megabits(5), {}});
    circuits.update(circuits_named({"b"}));
    EXPECT_TRUE(circuits.overrides().empty());
    circuits.update(circuits_named({"c", "b"}));
    const auto last = circuits.update(circuits_named({"d", "c", "b"}));
    EXPECT_EQ(last->circuit_slots[0], first->circuit_slots[0]) << "slots are used again";
    EXPECT_EQ(bytes_of("b"), 100);
    EXPECT_EQ(bytes_of("d"), 0);
}

}  // namespace
}  // namespace aceline::subscribers
