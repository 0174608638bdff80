// Longest-prefix match from an address to a subscriber's number.
#pragma once

#include <unordered_map>

#include "aqm/settings.h"
#include "base/random.h"

namespace aceline::aqm {

inline uint32_t subscribers_in(const subscriber& rule) {
    return rule.each == 0 ? 1 : 1U << (rule.each - rule.prefix.length);
}

// Subscribers are numbered from 1, in the order of their rules; 0 is everyone else.
class subscriber_index {
public:
    explicit subscriber_index(const std::vector<subscriber>& rules) {
        uint32_t first = 1;
        for (const subscriber& rule : rules) {
            const bool v4 = rule.prefix.address.is_v4();
            const unsigned bits = v4 ? 32 : 128;
            const unsigned length = rule.prefix.length;
            std::vector<level>& levels = v4 ? v4_ : v6_;
            auto place = std::ranges::lower_bound(levels, bits - length, {}, &level::host_bits);
            if (place == levels.end() || place->host_bits != bits - length) {
                place = levels.insert(place, level{bits - length, {}});
            }
            place->blocks[shifted(number_of(rule.prefix.address), bits - length)] = {
                first, subscribers_in(rule) - 1, bits - rule.each};
            first += subscribers_in(rule);
        }
    }

    uint32_t find(const wire::ip_address& address) const {
        const number value = number_of(address);
        for (const level& each : address.is_v4() ? v4_ : v6_) {
            if (const auto found = each.blocks.find(shifted(value, each.host_bits));
                found != each.blocks.end()) {
                const block& rule = found->second;
                return rule.first + (static_cast<uint32_t>(shifted(value, rule.host_bits)) & rule.mask);
            }
        }
        return 0;
    }

private:
    using number = __uint128_t;

    struct block {
        uint32_t first;
        uint32_t mask;
        unsigned host_bits;  // of one subscriber
    };
    struct hasher {
        size_t operator()(number value) const noexcept {
            return fold_multiply(static_cast<uint64_t>(value >> 64), 0x9e3779b97f4a7c15) ^
                   static_cast<uint64_t>(value);
        }
    };
    // The rules of one prefix length.
    struct level {
        unsigned host_bits;
        std::unordered_map<number, block, hasher> blocks;
    };

    static number number_of(const wire::ip_address& address) {
        return number{__builtin_bswap64(address.words[0])} << 64 | __builtin_bswap64(address.words[1]);
    }
    static number shifted(number value, unsigned bits) { return bits < 128 ? value >> bits : 0; }

    std::vector<level> v4_;
    std::vector<level> v6_;
};

}  // namespace aceline::aqm
