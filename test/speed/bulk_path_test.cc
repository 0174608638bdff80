// What makes the bulk path fast, as facts that hold on any machine.
#include <gtest/gtest.h>

#include <cstdlib>

#include "test/speed/proxy_rig.h"

namespace {

const aceline::speed::proxy_rig* watched = nullptr;
uint64_t allocations = 0;

void* counted(void* block) {
    allocations += watched != nullptr && watched->proxy_is_running() ? 1 : 0;
    return block != nullptr ? block : throw std::bad_alloc();
}

}  // namespace

// The linker's --wrap would miss the standard library's own calls, so the operators are replaced.
void* operator new(size_t bytes) {
    return counted(std::malloc(bytes));
}
void* operator new(size_t bytes, std::align_val_t alignment) {
    void* block = nullptr;
    return counted(posix_memalign(&block, std::max(static_cast<size_t>(alignment), sizeof block), bytes) == 0
                       ? block
                       : nullptr);
}
void operator delete(void* block) noexcept {
    std::free(block);
}
void operator delete(void* block, size_t /*bytes*/) noexcept {
    std::free(block);
}
void operator delete(void* block, std::align_val_t /*alignment*/) noexcept {
    std::free(block);
}
void operator delete(void* block, size_t /*bytes*/, std::align_val_t /*alignment*/) noexcept {
    std::free(block);
}

namespace aceline::speed {
namespace {

class bulk_path : public testing::TestWithParam<bool> {};

TEST_P(bulk_path, neither_copies_payload_nor_allocates) {
    proxy_rig rig({.talk = load::download(), .connections = 4}, GetParam());
    watched = &rig;
    allocations = 0;
    const auto carry = [&](uint64_t bytes) {
        const uint64_t goal = rig.client().bytes_received + bytes;
        for (int turns = 0; rig.client().bytes_received < goal && turns < 100'000; ++turns) {
            rig.turn();
        }
        EXPECT_GE(rig.client().bytes_received, goal);
        return std::array{allocations, rig.proxy_counter("tcp", "bytes_copied"),
                          rig.proxy_counter("offload", "copied_segments")};
    };
    const auto before = carry(20'000'000);
    const auto after = carry(50'000'000);
    watched = nullptr;
    EXPECT_GT(before[0], 0) << "the first connections need memory, so the count is not working";
#ifndef __SANITIZE_ADDRESS__  // where every pooled block comes from the heap
    EXPECT_EQ(after[0], before[0]);
#endif
    EXPECT_EQ(after[1], before[1]);
    EXPECT_EQ(after[2], before[2]);
    EXPECT_EQ(rig.client().failed(), 0);
}

INSTANTIATE_TEST_SUITE_P(checksums, bulk_path, testing::Bool(),
                         [](const auto& offloaded) { return offloaded.param ? "offloaded" : "in_software"; });

}  // namespace
}  // namespace aceline::speed
