// Finds the addresses that carry most of the traffic of no circuit, in fixed memory.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "base/random.h"
#include "subscribers/settings.h"
#include "wire/address.h"

namespace aceline::subscribers {

struct address_report {
    wire::ip_address address;
    direction way = down;
    uint64_t bytes = 0;   // since it has been among the busiest
    uint64_t recent = 0;  // bytes, of which older ones count less; the measure to rank by
};

// Addresses that hash alike wear each other down, so the busiest keeps the place (Misra and Gries).
class busiest_addresses {
public:
    void add(const wire::ip_address& address, direction way, uint32_t bytes) {
        const uint64_t hash = fold_multiply((address.words[0] ^ 0x9e3779b97f4a7c15) + way,
                                            address.words[1] ^ 0xbf58476d1ce4e5b9);
        address_report& held = places_[hash % places_.size()];
        if (held.address == address && held.way == way) {
            held.bytes += bytes;
            held.recent += bytes;
        } else if (held.recent > bytes) {
            held.recent -= bytes;
        } else {
            held = {address, way, bytes, bytes};
        }
    }
    // To be called every few seconds.
    void age() {
        for (address_report& held : places_) {
            held.recent -= held.recent / 2;
        }
    }
    void append_to(std::vector<address_report>& reports) const {
        std::array<address_report, 32> first;
        std::ranges::partial_sort_copy(places_, first, std::greater{}, &address_report::recent,
                                       &address_report::recent);
        std::ranges::copy_if(first, std::back_inserter(reports),
                             [](const auto& held) { return held.bytes != 0; });
    }

private:
    std::vector<address_report> places_{509};
};

}  // namespace aceline::subscribers
