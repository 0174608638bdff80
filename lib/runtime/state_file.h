#pragma once

#include <cstddef>
#include <span>
#include <string>

#include "control/socket.h"

namespace aceline::runtime {

// Memory that outlives the process, because it is a mapped file.
class state_file {
public:
    // An empty path gives no memory. A file grows to `size`, with zeros, and never shrinks.
    // With `lock_later`, the stand-in of an upgrade has the lock, and lock() takes it once that has gone.
    state_file(const std::string& path, size_t size, bool lock_later = false);
    state_file(const state_file&) = delete;
    state_file& operator=(const state_file&) = delete;
    ~state_file();

    std::span<std::byte> bytes() const { return bytes_; }
    void lock() const;

private:
    control::descriptor file_;
    std::span<std::byte> bytes_;
};

}  // namespace aceline::runtime
