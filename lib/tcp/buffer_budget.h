// How many packet buffers one worker's connections hold, against the number that they may.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

namespace aceline::tcp {

class buffer_budget {
public:
    explicit buffer_budget(uint32_t limit) : limit_(limit) {}
    void set_limit(uint32_t limit) { limit_ = limit; }

    // A connection keeps its own `account`, and says how many it holds now.
    void update(uint32_t& account, uint32_t held) { held_ += held - std::exchange(account, held); }

    uint32_t held() const { return held_; }
    // What windows may still promise. The last quarter is kept for what they have promised already.
    uint32_t spare() const {
        const uint32_t promisable = limit_ - limit_ / 4;
        return promisable - std::min(promisable, held_);
    }
    bool nearly_spent() const { return held_ >= limit_ - limit_ / 8; }
    bool spent() const { return held_ >= limit_; }

private:
    uint32_t limit_;
    uint32_t held_ = 0;
};

}  // namespace aceline::tcp
