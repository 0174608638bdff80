#pragma once

#include <algorithm>
#include <vector>

#include "wire/bytes.h"

namespace aceline::drivers {

class byte_source {
public:
    // Fills the start of `into` and returns how much that was; 0 is the end. May throw input_error.
    virtual size_t read(std::span<uint8_t> into) = 0;

protected:
    ~byte_source() = default;
};

class memory_source final : public byte_source {
public:
    explicit memory_source(wire::bytes data) : rest_(data) {}

    size_t read(std::span<uint8_t> into) override {
        const size_t length = std::min(into.size(), rest_.size());
        std::copy_n(rest_.begin(), length, into.begin());
        rest_ = rest_.subspan(length);
        return length;
    }

private:
    wire::bytes rest_;
};

// A window that slides over a source, so that records are parsed in place.
class input_buffer {
public:
    explicit input_buffer(byte_source& source) : source_(source), storage_(initial_size) {}

    // The next `length` bytes, or fewer at the end of the input. Valid until the next peek.
    wire::bytes peek(size_t length) {
        if (end_ - begin_ < length) {
            refill(length);
        }
        return {storage_.data() + begin_, std::min(length, end_ - begin_)};
    }
    // Passes bytes that were peeked at.
    void consume(size_t length) { begin_ += length; }

private:
    static constexpr size_t initial_size = size_t{256} << 10;  // stays in the L2 cache

    void refill(size_t length) {
        std::memmove(storage_.data(), storage_.data() + begin_, end_ - begin_);
        end_ -= begin_;
        begin_ = 0;
        storage_.resize(std::max(storage_.size(), length));
        for (size_t added = 1; added != 0 && end_ < length; end_ += added) {
            added = source_.read(std::span(storage_).subspan(end_));
        }
    }

    byte_source& source_;
    std::vector<uint8_t> storage_;
    size_t begin_ = 0;
    size_t end_ = 0;
};

}  // namespace aceline::drivers
