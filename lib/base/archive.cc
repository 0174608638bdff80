#include "base/archive.h"

#include <algorithm>

namespace aceline {

static_assert(std::endian::native == std::endian::little, "numbers are copied as they are");

archive::bytes archive::take_field() {
    const unsigned form = *next_++ % (1U << form_bits);
    auto left = static_cast<size_t>(end_ - next_);
    uint32_t size = 1U << form;
    if (form == short_bytes && left >= 1) {
        size = *next_++;
        --left;
    } else if (form == long_bytes && left >= sizeof size) {
        std::memcpy(&size, next_, sizeof size);
        next_ += sizeof size;
        left -= sizeof size;
    }
    if (form > long_bytes || size > left) {
        throw damaged_archive("a field has an unknown form, or runs past its group");
    }
    return {std::exchange(next_, next_ + size), size};
}

uint64_t archive::take_number() {
    uint64_t number = 0;
    const unsigned form = *next_ % (1U << form_bits);
    // Away from the end of its group, eight bytes can be loaded whatever the number's size.
    if (form < short_bytes && end_ - next_ > static_cast<ptrdiff_t>(sizeof number)) {
        std::memcpy(&number, next_ + 1, sizeof number);
        next_ += 1 + (1U << form);
        return number & (UINT64_MAX >> (64 - (8U << form)));
    }
    if (form >= short_bytes) {
        throw damaged_archive("a field that should be a number is not");
    }
    unsigned shift = 0;
    for (const uint8_t byte : take_field()) {
        number |= uint64_t{byte} << std::exchange(shift, shift + 8);
    }
    return number;
}

archive::nesting archive::enter(unsigned tag) {
    const bytes content = finds(tag) ? take_field() : bytes(next_, size_t{0});
    next_ = content.data();
    return {std::exchange(end_, next_ + content.size()), 0};
}

// Returns where the field's `size` bytes go. Eight more may be written over.
uint8_t* archive::add_field(unsigned tag, unsigned form, size_t size) {
    if (tag < last_tag_ || tag >= 1U << (8 - form_bits)) [[unlikely]] {
        throw std::logic_error("tag " + std::to_string(tag) + " is out of order");
    }
    if (const size_t needed = size_ + 1 + size + sizeof(uint64_t); needed > buffer_.size()) [[unlikely]] {
        buffer_.resize(2 * needed);
    }
    last_tag_ = tag;
    uint8_t* first = &buffer_[std::exchange(size_, size_ + 1 + size)];
    *first = static_cast<uint8_t>(tag << form_bits | form);
    return first + 1;
}

void archive::write_number(unsigned tag, uint64_t number) {
    const unsigned form =
        (number > UINT8_MAX ? 1U : 0U) + (number > UINT16_MAX ? 1U : 0U) + (number > UINT32_MAX ? 1U : 0U);
    std::memcpy(add_field(tag, form, size_t{1} << form), &number, sizeof number);
}

archive::bytes archive::blob(unsigned tag, bytes content) {
    if (reading_) {
        return finds(tag) ? take_field() : bytes{};
    }
    if (!content.empty()) {
        const auto size = static_cast<uint32_t>(content.size());
        const size_t prefix = size > UINT8_MAX ? sizeof size : 1;
        uint8_t* to = add_field(tag, size > UINT8_MAX ? long_bytes : short_bytes, prefix + size);
        std::memcpy(to, &size, sizeof size);
        std::memcpy(to + prefix, content.data(), size);
    }
    return content;
}

void archive::field(unsigned tag, std::string& text) {
    const bytes stored = blob(tag, {reinterpret_cast<const uint8_t*>(text.data()), text.size()});
    if (reading_) {
        text.assign(stored.begin(), stored.end());
    }
}

archive::nesting archive::begin(unsigned tag, unsigned form) {
    const size_t start = size_;
    add_field(tag, form, form == short_bytes ? 1 : sizeof(uint32_t));
    last_tag_ = 0;
    return {nullptr, start};
}

void archive::end_group(nesting outer) {
    const size_t content = outer.start + 2;
    const size_t size = size_ - content;
    last_tag_ = unsigned{buffer_[outer.start]} >> form_bits;
    if (size == 0) {
        size_ = outer.start;
    } else if (size <= UINT8_MAX) {
        buffer_[outer.start + 1] = static_cast<uint8_t>(size);
    } else {
        constexpr size_t longer_by = sizeof(uint32_t) - 1;
        size_ += longer_by;
        buffer_.resize(std::max(buffer_.size(), size_));
        std::memmove(&buffer_[content + longer_by], &buffer_[content], size);
        buffer_[outer.start] = static_cast<uint8_t>(last_tag_ << form_bits | long_bytes);
        end_record(outer);
    }
}

void archive::end_record(nesting outer) {
    const auto size = static_cast<uint32_t>(size_ - outer.start - 1 - sizeof(uint32_t));
    std::memcpy(&buffer_[outer.start + 1], &size, sizeof size);
    last_tag_ = unsigned{buffer_[outer.start]} >> form_bits;
}

}  // namespace aceline
