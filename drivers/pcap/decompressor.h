#pragma once

#include <memory>

#include "wire/bytes.h"

namespace aceline::drivers {

// Unpacks a stream of zstd or lz4 frames.
class decompressor {
public:
    // Null unless a stream that begins with `start` is one of the two.
    static std::unique_ptr<decompressor> for_stream(wire::bytes start);

    virtual ~decompressor() = default;
    // Takes from the front of `packed`, and returns how much of `into` it filled. Throws input_error.
    virtual size_t unpack(wire::bytes& packed, std::span<uint8_t> into) = 0;
    bool within_frame() const { return within_frame_; }

protected:
    bool within_frame_ = false;
};

}  // namespace aceline::drivers
