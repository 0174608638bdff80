// Weighted round robin that interleaves its members: one of weight w is due at 1/w, 2/w, 3/w and so on, and
// the earliest goes next.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <vector>

namespace aceline::service {

class rotation {
public:
    // Members that are due together go in the order in which they were added. The weight must not be 0.
    void add(uint32_t index, uint16_t weight) {
        heap_.push_back({1, weight, index, static_cast<uint32_t>(heap_.size())});
        std::ranges::push_heap(heap_, is_later);
    }

    // The next member for which `eligible(index)` holds. Those before it lose their turn.
    template <class Eligible>
    std::optional<uint32_t> next(Eligible eligible) {
        std::optional<member> chosen;
        auto end = heap_.end();
        while (!chosen && end != heap_.begin()) {
            std::pop_heap(heap_.begin(), end--, is_later);
            chosen = eligible(end->index) ? std::optional(*end) : std::nullopt;
        }
        while (end != heap_.end()) {
            if (chosen) {
                end->turn = chosen->turn * end->weight / chosen->weight + 1;
            }
            std::push_heap(heap_.begin(), ++end, is_later);
        }
        return chosen ? std::optional(chosen->index) : std::nullopt;
    }

private:
    struct member {
        uint64_t turn;  // it is due at turn / weight
        uint16_t weight;
        uint32_t index;
        uint32_t order;
    };

    static bool is_later(const member& a, const member& b) {
        return std::pair(a.turn * b.weight, a.order) > std::pair(b.turn * a.weight, b.order);
    }

    std::vector<member> heap_;
};

}  // namespace aceline::service
