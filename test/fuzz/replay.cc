// Stands in for libFuzzer in the tests: runs each file of a corpus, then seeded variations of it.
#include <algorithm>
#include <cstdio>
#include <filesystem>
#include <fstream>
#include <vector>

#include "base/random.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size);
extern "C" [[gnu::weak]] int LLVMFuzzerInitialize(int* argc, char*** argv);

namespace {

constexpr size_t variations_in_all = 300;

int replay(const std::filesystem::path& corpus) {
    std::vector<std::filesystem::path> files{std::filesystem::directory_iterator(corpus), {}};
    std::ranges::sort(files);
    aceline::random_source random(1);
    for (const std::filesystem::path& file : files) {
        std::ifstream stream(file, std::ios::binary);
        const std::vector<uint8_t> input{std::istreambuf_iterator<char>(stream), {}};
        std::fprintf(stderr, "%s\n", file.c_str());
        LLVMFuzzerTestOneInput(input.data(), input.size());
        for (size_t round = 0; round < variations_in_all / files.size() && !input.empty(); ++round) {
            std::vector<uint8_t> varied = input;
            for (uint64_t changes = 1 + random.below(4); changes > 0; --changes) {
                varied[random.below(varied.size())] = static_cast<uint8_t>(random.next());
            }
            LLVMFuzzerTestOneInput(varied.data(), varied.size());
        }
    }
    return files.empty() ? 1 : 0;
}

}  // namespace

int main(int argc, char** argv) try {
    if (LLVMFuzzerInitialize != nullptr) {
        LLVMFuzzerInitialize(&argc, &argv);
    }
    return argc == 2 ? replay(argv[1]) : 2;
} catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
}
