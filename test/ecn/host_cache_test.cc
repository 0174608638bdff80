#include "ecn/host_cache.h"

#include <gtest/gtest.h>

namespace aceline::ecn {
namespace {

wire::ip_address host_number(uint64_t number) {
    return {{0xb80d0120, number}};
}

TEST(host_cache, keeps_a_busy_host_while_idle_ones_are_evicted) {
    host_cache cache(secret{{3, 0x9e3779b97f4a7c15}});
    instant now;
    for (uint64_t number = 1; number < 20'000; ++number) {
        cache.note_answer(host_number(number), syn_level::accecn, true, now += 1ms);
        if (number > 1) {
            ASSERT_EQ(cache.about(host_number(0), now).has_accecn, false);
        }
        cache.note_answer(host_number(0), syn_level::accecn, false, now += 1ms);
    }
    EXPECT_EQ(cache.about(host_number(1), now).has_accecn, std::nullopt);
    EXPECT_EQ(cache.about(host_number(19'999), now).has_accecn, true);
}

TEST(host_cache, one_outage_counts_once) {
    host_cache cache(secret{{3, 4}});
    instant now;
    for (int connection = 0; connection < 100; ++connection) {
        cache.note_blockage(host_number(1), syn_level::accecn, now += 10ms);
    }
    EXPECT_EQ(cache.about(host_number(1), now).first_level, syn_level::ect_accecn);
}

}  // namespace
}  // namespace aceline::ecn
