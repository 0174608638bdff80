#include <gtest/gtest.h>

#include "drivers/eal/memory_only.h"

int main(int argc, char** argv) {
    testing::InitGoogleTest(&argc, argv);
    if (!GTEST_FLAG_GET(list_tests)) {
        aceline::drivers::start_memory_only_eal();
    }
    return RUN_ALL_TESTS();
}
