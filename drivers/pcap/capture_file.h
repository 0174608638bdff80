#pragma once

#include <memory>
#include <optional>
#include <string>

#include "drivers/pcap/decompressor.h"
#include "drivers/pcap/input_buffer.h"

struct gzFile_s;

namespace aceline::drivers {

// The bytes of a file, or of standard input for "-", decompressed if they are gzip, zstd or lz4.
class capture_file final : public byte_source {
public:
    // Throws input_error with the cause alone, without the path.
    explicit capture_file(const std::string& path);

    size_t read(std::span<uint8_t> into) override;

    // From 0 to 1; unknown for a pipe.
    std::optional<double> progress() const;
    // Whether a compressed stream ended before its trailer.
    bool cut_short() const { return cut_short_; }

private:
    struct close_file {
        void operator()(gzFile_s* file) const;
    };

    size_t read_file(std::span<uint8_t> into);
    bool read_ahead();

    std::unique_ptr<gzFile_s, close_file> file_;
    std::vector<uint8_t> buffer_;  // empty before the first read
    wire::bytes ahead_;            // what is left of it
    std::unique_ptr<decompressor> decompressor_;
    uint64_t size_ = 0;
    bool cut_short_ = false;
};

}  // namespace aceline::drivers
