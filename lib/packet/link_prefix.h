#pragma once

#include <bit>
#include <utility>

#include "wire/shim.h"

namespace aceline::packet {

// What a path's frames carry between their MAC addresses and their IP header, in one word. VLAN tags fit in
// the word. With a shim it points to a block that its copies share, so a prefix must stay with one worker.
class link_prefix {
public:
    link_prefix() = default;
    link_prefix(const wire::vlan_tags& vlan) : word_(pack(vlan)) {}
    // Throws bad_alloc.
    link_prefix(const wire::vlan_tags& vlan, const wire::shim& shim)
        : word_(shim ? std::bit_cast<word>(new block{vlan, shim}) : pack(vlan)) {}
    link_prefix(const link_prefix& other) : word_(other.word_) {
        if (has_shim()) [[unlikely]] {
            ++shared().users;
        }
    }
    link_prefix(link_prefix&& other) noexcept : word_(std::exchange(other.word_, {})) {}
    link_prefix& operator=(link_prefix other) noexcept {
        std::swap(word_, other.word_);
        return *this;
    }
    ~link_prefix() {
        if (has_shim()) [[unlikely]] {
            let_go();
        }
    }

    bool has_shim() const { return std::bit_cast<int64_t>(word_) > 0; }
    wire::vlan_tags vlan() const {
        return has_shim() ? shared().vlan : wire::vlan_tags{{word_[1], word_[0]}};
    }
    const wire::shim& shim() const { return has_shim() ? shared().shim : no_shim; }
    bool is(const wire::vlan_tags& vlan, const wire::shim& shim) const {
        return shim ? has_shim() && shared().vlan == vlan && shared().shim == shim
                    : std::bit_cast<int64_t>(word_) == std::bit_cast<int64_t>(pack(vlan));
    }

private:
    using word = std::array<uint32_t, 2>;  // in halves, so that it needs no padding in a path
    struct block {
        wire::vlan_tags vlan;
        wire::shim shim;
        uint32_t users = 1;
    };
    static constexpr wire::shim no_shim{};

    // Every tag's EtherType has the top bit set, and no pointer has.
    static word pack(const wire::vlan_tags& vlan) { return {vlan.tags[1], vlan.tags[0]}; }
    block& shared() const { return *std::bit_cast<block*>(word_); }
    [[gnu::noinline]] void let_go() const {
        if (--shared().users == 0) {
            delete &shared();
        }
    }

    word word_{};
};

}  // namespace aceline::packet
