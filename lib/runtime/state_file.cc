#include "runtime/state_file.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <unistd.h>

#include <cstring>
#include <filesystem>

#include "base/error.h"

namespace aceline::runtime {

state_file::state_file(const std::string& path, size_t size, bool lock_later) {
    if (path.empty()) {
        return;
    }
    std::error_code ignored;  // open() gives the better message
    std::filesystem::create_directories(std::filesystem::path(path).parent_path(), ignored);
    file_ = control::descriptor(open(path.c_str(), O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600));
    const int file = file_.get();
    int error = file < 0 || (!lock_later && flock(file, LOCK_EX | LOCK_NB) != 0) ? errno : 0;
    if (error == 0) {
        // Allocating the blocks now keeps a full disk from becoming SIGBUS.
        error = posix_fallocate(file, 0, static_cast<off_t>(size));
    }
    if (error == 0) {
        const auto length = static_cast<size_t>(lseek(file, 0, SEEK_END));
        void* memory = mmap(nullptr, length, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_POPULATE, file, 0);
        if (memory == MAP_FAILED) {
            error = errno;
        } else {
            bytes_ = {static_cast<std::byte*>(memory), length};
        }
    }
    if (error != 0) {
        throw input_error("inline.state_file: cannot use " + path + ": " +
                          (error == EWOULDBLOCK ? "another appliance has it" : std::strerror(error)));
    }
}

void state_file::lock() const {
    if (file_) {
        flock(file_.get(), LOCK_EX | LOCK_NB);
    }
}

state_file::~state_file() {
    if (!bytes_.empty()) {
        munmap(bytes_.data(), bytes_.size());
    }
}

}  // namespace aceline::runtime
