#include <gtest/gtest.h>
#include <unistd.h>

#include <filesystem>

#include "base/error.h"
#include "runtime/state_file.h"

namespace aceline::runtime {
namespace {

class scratch_folder : public testing::Test {
protected:
    ~scratch_folder() override { std::filesystem::remove_all(root_); }

    const std::filesystem::path root_ = testing::TempDir() + "aceline-runtime-" + std::to_string(getpid());
};

TEST_F(scratch_folder, a_state_file_keeps_its_bytes_and_never_shrinks) {
    const std::string path = root_ / "new/state";
    state_file(path, 8192).bytes()[8191] = std::byte{7};
    EXPECT_EQ(state_file(path, 4096).bytes().size(), 8192U);
    const state_file grown(path, 16384);
    EXPECT_EQ(grown.bytes()[8191], std::byte{7});
    EXPECT_EQ(grown.bytes()[16383], std::byte{0});
    EXPECT_THROW(state_file(path, 16384), input_error);
}

}  // namespace
}  // namespace aceline::runtime
