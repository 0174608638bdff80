#include "base/archive.h"

#include <algorithm>

namespace aceline {

static_assert(std::endian::native == std::endian::little, "numbers are copied as they are");

namespace {

// An upgrade handles some hundred million fields in its pause, so what is rare stays out of line.
[[noreturn, gnu::cold, gnu::noinline]] void throw_damaged(const char* what) {
    throw damaged_archive(what);
}

[[noreturn, gnu::cold, gnu::noinline]] void throw_out_of_order(unsigned tag) {
    throw std::logic_error("tag " + std::to_string(tag) + " is out of order");
}

[[gnu::cold, gnu::noinline]] void grow_to(std::vector<uint8_t>& buffer, size_t size) {
    buffer.resize(size);
}

template <class T>
T load_unaligned(const uint8_t* from) {
    T value;
    std::memcpy(&value, from, sizeof value);
    return value;
}

}  // namespace

// The readers work on a copy of next_, which the compiler would otherwise store and load around each byte.
archive::bytes archive::take_field() {
    const unsigned form = *next_ % (1U << form_bits);
    const uint8_t* content = next_ + 1;
    size_t size = size_t{1} << form;
    if (form == short_bytes && content != end_) {
        size = *content++;
    } else if (form == long_bytes && end_ - content >= ptrdiff_t{sizeof(uint32_t)}) {
        size = load_unaligned<uint32_t>(content);
        content += sizeof(uint32_t);
    }
    if (form > long_bytes || size > static_cast<size_t>(end_ - content)) {
        throw_damaged("a field has an unknown form, or runs past its group");
    }
    next_ = content + size;
    return {content, size};
}

// The forms are told apart by branches, since they repeat from flow to flow and are well predicted.
uint64_t archive::take_number() {
    const auto take = [this]<class T>(T) -> uint64_t {
        const uint8_t* content = next_ + 1;
        if (end_ - content < ptrdiff_t{sizeof(T)}) {
            throw_damaged("a number runs past its group");
        }
        next_ = content + sizeof(T);
        return load_unaligned<T>(content);
    };
    switch (*next_ % (1U << form_bits)) {
        case 0:
            return take(uint8_t{});
        case 1:
            return take(uint16_t{});
        case 2:
            return take(uint32_t{});
        case 3:
            return take(uint64_t{});
        default:
            throw_damaged("a field that should be a number is not");
    }
}

[[gnu::flatten]] archive::nesting archive::enter(unsigned tag) {
    const bytes content = finds(tag) ? take_field() : bytes(next_, size_t{0});
    next_ = content.data();
    return {std::exchange(end_, content.data() + content.size()), 0};
}

// Returns where the field's `size` bytes go. Eight more may be written over.
uint8_t* archive::add_field(unsigned tag, unsigned form, size_t size) {
    if (tag < last_tag_ || tag >= 1U << (8 - form_bits)) [[unlikely]] {
        throw_out_of_order(tag);
    }
    if (const size_t needed = size_ + 1 + size + sizeof(uint64_t); needed > buffer_.size()) [[unlikely]] {
        grow_to(buffer_, 2 * needed);
    }
    last_tag_ = tag;
    uint8_t* first = &buffer_[std::exchange(size_, size_ + 1 + size)];
    *first = static_cast<uint8_t>(tag << form_bits | form);
    return first + 1;
}

[[gnu::flatten]] void archive::write_number(unsigned tag, uint64_t number) {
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

[[gnu::flatten]] archive::nesting archive::begin(unsigned tag, unsigned form) {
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
