#include "service/pattern.h"

#include <algorithm>
#include <array>

#include "base/random.h"

namespace aceline::service {

wire::bytes pattern::table() {
    // Two periods, so that no run has to wrap.
    static constexpr auto bytes = [] {
        std::array<uint8_t, size_t{2} * period> made{};
        random_source random(period);
        for (uint32_t i = 0; i < period; ++i) {
            const uint64_t value = i % start_spacing == 0 ? i / start_spacing : random.next();
            made[i] = made[i + period] = static_cast<uint8_t>(value);
        }
        return made;
    }();
    return bytes;
}

wire::bytes pattern::take(uint32_t length) {
    const wire::bytes run = table().subspan(position_, length);
    position_ = static_cast<uint16_t>((position_ + length) % period);
    return run;
}

bool pattern::matches(wire::bytes data) {
    while (!data.empty()) {
        const wire::bytes expected = take(static_cast<uint32_t>(std::min<size_t>(data.size(), period)));
        if (std::memcmp(data.data(), expected.data(), expected.size()) != 0) {
            return false;
        }
        data = data.subspan(expected.size());
    }
    return true;
}

}  // namespace aceline::service
