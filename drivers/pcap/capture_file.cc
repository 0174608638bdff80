#include "drivers/pcap/capture_file.h"

#include <sys/stat.h>
#include <unistd.h>
#include <zlib.h>

#include <cerrno>
#include <system_error>

#include "base/error.h"

namespace aceline::drivers {

void capture_file::close_file::operator()(gzFile_s* file) const {
    gzclose(file);
}

capture_file::capture_file(const std::string& path) {
    const bool standard_input = path == "-";
    if (standard_input && isatty(STDIN_FILENO) != 0) {
        throw input_error("it is a terminal: pipe a capture in, or name a file");
    }
    file_.reset(standard_input ? gzdopen(dup(STDIN_FILENO), "rb") : gzopen(path.c_str(), "rbe"));
    if (!file_) {
        throw input_error(std::generic_category().message(errno));
    }
    // zlib reads straight into the caller's buffer when that is at least twice its own.
    gzbuffer(file_.get(), 32 << 10);
    struct stat about{};
    if ((standard_input ? fstat(STDIN_FILENO, &about) : stat(path.c_str(), &about)) == 0 &&
        S_ISREG(about.st_mode)) {
        size_ = about.st_size;
    }
}

bool capture_file::read_ahead() {
    buffer_.resize(size_t{64} << 10);
    ahead_ = std::span(buffer_).first(read_file(buffer_));
    return !ahead_.empty();
}

size_t capture_file::read(std::span<uint8_t> into) {
    if (buffer_.empty() && read_ahead()) {
        decompressor_ = decompressor::for_stream(ahead_);
    }
    while (decompressor_) {
        if (const size_t filled = decompressor_->unpack(ahead_, into); filled != 0) {
            return filled;
        }
        if (ahead_.empty() && !read_ahead()) {
            cut_short_ = cut_short_ || decompressor_->within_frame();
            return 0;
        }
    }
    if (ahead_.empty()) {
        return read_file(into);
    }
    const size_t length = memory_source(ahead_).read(into);
    ahead_ = ahead_.subspan(length);
    return length;
}

size_t capture_file::read_file(std::span<uint8_t> into) {
    const int length = gzread(file_.get(), into.data(), static_cast<unsigned>(into.size()));
    if (length > 0) {
        return length;
    }
    const int system_error = errno;
    int code = Z_OK;
    gzerror(file_.get(), &code);
    if (code != Z_OK && code != Z_BUF_ERROR) {
        throw input_error(code == Z_ERRNO ? std::generic_category().message(system_error)
                                          : "its gzip stream is damaged");
    }
    cut_short_ = code == Z_BUF_ERROR;
    return 0;
}

std::optional<double> capture_file::progress() const {
    if (size_ == 0) {
        return std::nullopt;
    }
    return static_cast<double>(gzoffset(file_.get())) / static_cast<double>(size_);
}

}  // namespace aceline::drivers
