#pragma once

#include <cstddef>
#include <span>
#include <string>

namespace aceline::runtime {

// Memory that outlives the process, because it is a mapped file.
class state_file {
public:
    // An empty path gives no memory. A file grows to `size`, with zeros, and never shrinks.
    state_file(const std::string& path, size_t size);
    state_file(const state_file&) = delete;
    state_file& operator=(const state_file&) = delete;
    ~state_file();

    std::span<std::byte> bytes() const { return bytes_; }

private:
    std::span<std::byte> bytes_;
};

}  // namespace aceline::runtime
