#pragma once

#include <cstdint>

namespace aceline {

// Both halves of a 128-bit product, folded: the mixing step of our generator and keyed hashes.
constexpr uint64_t fold_multiply(uint64_t a, uint64_t b) {
    const __uint128_t product = static_cast<__uint128_t>(a) * b;
    return static_cast<uint64_t>(product) ^ static_cast<uint64_t>(product >> 64);
}

// SplitMix64. The same seed gives the same draws on every platform, which <random>'s distributions do not
// promise. Its output reveals its state, so secrets come from `secret`.
class random_source {
public:
    explicit constexpr random_source(uint64_t seed) : state_(seed) {}

    constexpr uint64_t next() {
        uint64_t mixed = state_ += 0x9e3779b97f4a7c15;
        mixed = (mixed ^ (mixed >> 30)) * 0xbf58476d1ce4e5b9;
        mixed = (mixed ^ (mixed >> 27)) * 0x94d049bb133111eb;
        return mixed ^ (mixed >> 31);
    }
    constexpr uint64_t below(uint64_t limit) {
        return static_cast<uint64_t>((static_cast<__uint128_t>(next()) * limit) >> 64);
    }
    // Uniform in [0, 1).
    constexpr double unit() { return static_cast<double>(next() >> 11) * 0x1p-53; }
    constexpr bool chance(double probability) { return unit() < probability; }

private:
    uint64_t state_;
};

}  // namespace aceline
