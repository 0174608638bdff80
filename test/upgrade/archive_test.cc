#include "base/archive.h"

#include <gtest/gtest.h>

#include "base/seq32.h"
#include "base/time.h"

namespace aceline {
namespace {

struct earlier_release {
    uint32_t kept = 0;
    std::string removed;
    instant deadline = never;

    void persist(archive& ar) {
        ar.field(1, kept);
        ar.field(2, removed);
        ar.field(4, deadline, never);
    }
};

struct later_release {
    uint64_t kept = 0;
    instant deadline{};
    int added = 0;

    void persist(archive& ar) {
        ar.field(1, kept);
        ar.field(4, deadline, never);
        ar.field(5, added, -7);
    }
};

TEST(archive, has_the_documented_encoding) {
    archive ar;
    ar.value(1, 0);
    ar.value(2, uint64_t{5});
    ar.group(3, [&] { ar.value(1, seq32{0x01020304}); });
    ar.group(4, [] {});
    ar.record(5, true, [&] { ar.value(31, 0x1234); });
    const std::vector<uint8_t> expected{0x10, 5, 0x1c, 5, 0x0a, 4,    3,    2,   1,
                                        0x2d, 3, 0,    0, 0,    0xf9, 0x34, 0x12};
    EXPECT_TRUE(std::ranges::equal(ar.written(), expected));
}

TEST(archive, skips_unknown_fields_and_defaults_missing_ones) {
    for (const size_t length : {0, 1, 249, 250, 255, 256, 70'000}) {
        earlier_release before{UINT32_MAX, std::string(length, 'x'), instant{1h}};
        archive out;
        out.field(1, before);
        out.value(2, 1.5F);

        archive in(out.written());
        later_release after;
        in.field(1, after);
        EXPECT_EQ(after.kept, UINT32_MAX);
        EXPECT_EQ(after.deadline, instant{1h});
        EXPECT_EQ(after.added, -7);
        EXPECT_EQ(in.value(2, 0.0F), 1.5F);

        archive back;
        back.field(1, after);
        archive(back.written()).field(1, before);
        EXPECT_EQ(before.removed, "");
        EXPECT_EQ(before.deadline, instant{1h});
    }
}

TEST(archive, refuses_tags_out_of_order_and_fields_that_are_cut_short) {
    earlier_release whole{70'000, "text", instant{1h}};
    archive out;
    out.field(2, whole);
    EXPECT_THROW(out.value(1, true), std::logic_error);
    for (size_t length = 1; length < out.written().size(); ++length) {
        EXPECT_THROW(archive(out.written().first(length)).field(2, whole), damaged_archive) << length;
    }
}

}  // namespace
}  // namespace aceline
