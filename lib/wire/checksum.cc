#include "wire/checksum.h"

namespace aceline::wire {
namespace {

constexpr size_t block_size = 64;

// The halves of each 64-bit lane are summed apart, so no carry is lost. The compiler turns the lanes into
// the widest vectors of each target.
template <class Lanes>
[[gnu::always_inline]] inline uint64_t sum_blocks(const uint8_t* data, size_t length) {
    Lanes low{};
    Lanes high{};
    for (size_t offset = 0; offset < length; offset += sizeof(Lanes)) {
        Lanes words;
        std::memcpy(&words, data + offset, sizeof words);
        low += words & 0xffffffff;
        high += words >> 32;
    }
    low += high;
    uint64_t total = 0;
    for (size_t lane = 0; lane < sizeof(Lanes) / sizeof(uint64_t); ++lane) {
        total += low[lane];
    }
    return total;
}

using lanes128 [[gnu::vector_size(16)]] = uint64_t;

#ifdef __x86_64__
using lanes256 [[gnu::vector_size(32)]] = uint64_t;
using lanes512 [[gnu::vector_size(64)]] = uint64_t;

[[gnu::target("avx2")]] uint64_t sum_blocks_avx2(const uint8_t* data, size_t length) {
    return sum_blocks<lanes256>(data, length);
}

[[gnu::target("avx512f")]] uint64_t sum_blocks_avx512(const uint8_t* data, size_t length) {
    return sum_blocks<lanes512>(data, length);
}
#endif

uint64_t sum_blocks_widest(const uint8_t* data, size_t length) {
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) {
        return sum_blocks_avx512(data, length);
    }
    if (__builtin_cpu_supports("avx2")) {
        return sum_blocks_avx2(data, length);
    }
#endif
    return sum_blocks<lanes128>(data, length);
}

}  // namespace

void checksum::add(bytes data) {
    size_t offset = 0;
    if (data.size() >= 2 * block_size) {
        offset = data.size() - data.size() % block_size;
        add_raw(sum_blocks_widest(data.data(), offset));
    }
    for (; offset + 8 <= data.size(); offset += 8) {
        add_raw(load_raw<uint64_t>(&data[offset]));
    }
    uint64_t tail = 0;
    for (unsigned shift = 0; offset < data.size(); ++offset, shift += 8) {
        tail |= uint64_t{data[offset]} << shift;
    }
    add_raw(tail);
}

}  // namespace aceline::wire
