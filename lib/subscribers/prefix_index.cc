#include "subscribers/prefix_index.h"

namespace aceline::subscribers {

prefix_index::prefix_index(std::span<const circuit_prefix> prefixes, std::span<const uint32_t> slots) {
    std::array<std::array<uint32_t, 129>, 2> counts{};  // by whether it is IPv4, and by length
    for (const circuit_prefix& each : prefixes) {
        ++counts[each.prefix.address.is_v4() ? 1 : 0][each.prefix.length];
    }
    const wire::ip_address all_v6{{UINT64_MAX, UINT64_MAX}};
    std::array<std::array<size_t, 129>, 2> table_of{};
    for (int length = 128; length >= 0; --length) {
        const wire::ip_address mask = wire::ip_prefix{all_v6, static_cast<uint8_t>(length)}.network();
        if (const size_t count = counts[0][length]; count != 0) {
            table_of[0][length] = v6_.size();
            v6_.push_back({mask, {}});
            v6_.back().entries.resize(2 * count + 1);
        }
        if (const size_t count = counts[1][length]; count != 0) {
            table_of[1][length] = v4_.size();
            v4_.push_back({static_cast<uint32_t>(mask.words[0]), {}});
            v4_.back().entries.resize(3 * count + 1);
        }
    }
    const auto add = [](auto& to, const auto& key, uint32_t slot) {
        to.entries[to.place_of(key)] = {masked(key, to.mask), slot};
    };
    for (const auto& [prefix, circuit] : prefixes) {
        if (prefix.address.is_v4()) {
            add(v4_[table_of[1][prefix.length]], v4_of(prefix.address), slots[circuit]);
        } else {
            add(v6_[table_of[0][prefix.length]], prefix.address, slots[circuit]);
        }
    }
}

}  // namespace aceline::subscribers
