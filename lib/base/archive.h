// Writes state as tagged fields, or reads it back, so that a stored form does not depend on a struct's
// layout. docs/upgrade.md has the encoding.
//
// A part has one member, `void persist(archive&)`, for both directions. It names its fields in ascending
// order of their tags, which run from 1 to 31. A reader skips a tag that it does not know, and gives a
// missing field its `absent` value. So a field may be added or removed freely, but a tag is never reused, and
// neither an `absent` value nor the number of a stored enumerator ever changes.
#pragma once

#include <bit>
#include <cstdint>
#include <cstring>
#include <optional>
#include <span>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>
#include <vector>

namespace aceline {

class archive;

template <class T>
concept persistent = requires(T part, archive& ar) { part.persist(ar); };

class damaged_archive : public std::runtime_error {
public:
    explicit damaged_archive(const std::string& what) : runtime_error("the snapshot is damaged: " + what) {}
};

class archive {
public:
    using bytes = std::span<const uint8_t>;

    // An archive for writing.
    archive() = default;
    // An archive for reading. It keeps the pointer.
    explicit archive(bytes stored) : reading_(true), next_(stored.data()), end_(next_ + stored.size()) {}

    bool reading() const { return reading_; }
    bytes written() const { return {buffer_.data(), size_}; }
    void clear() { size_ = last_tag_ = 0; }

    // A number, a flag, an enumerator or a time. It takes no room while it equals `absent`.
    template <class T>
        requires(!persistent<T>)
    void field(unsigned tag, T& value, std::type_identity_t<T> absent = {}) {
        if (reading_) {
            value = from_number<T>(read_number(tag, to_number(absent)));
        } else if (to_number(value) != to_number(absent)) {
            write_number(tag, to_number(value));
        }
    }
    // The same for a bit-field or a derived value: `flag_ = ar.value(3, flag_)`.
    template <class T>
    T value(unsigned tag, T current, std::type_identity_t<T> absent = {}) {
        field(tag, current, absent);
        return current;
    }
    template <persistent T>
    void field(unsigned tag, T& part) {
        group(tag, [&] { part.persist(*this); });
    }
    template <class T>
    void field(unsigned tag, std::optional<T>& value) {
        record(tag, value.has_value(), [&] { field(1, reading_ ? value.emplace() : *value); });
    }
    void field(unsigned tag, std::string& text);
    // Bytes whose order a protocol fixes, such as an address.
    template <class T>
        requires std::has_unique_object_representations_v<T>
    void octets(unsigned tag, T& value) {
        const bytes stored = blob(tag, {reinterpret_cast<const uint8_t*>(&value), sizeof value});
        if (reading_ && stored.size() == sizeof value) {
            std::memcpy(static_cast<void*>(&value), stored.data(), sizeof value);
        }
    }
    // Writes `content`, or returns what was stored.
    bytes blob(unsigned tag, bytes content);

    // Fields with tags of their own. If the group is missing, all of them are.
    template <class Fields>
    void group(unsigned tag, Fields fields) {
        const nesting outer = reading_ ? enter(tag) : begin(tag, short_bytes);
        fields();
        reading_ ? leave(outer) : end_group(outer);
    }
    // A group that is written only if `present`, and read only if it was written. It may be long.
    template <class Fields>
    void record(unsigned tag, bool present, Fields fields) {
        if (reading_ ? !finds(tag) : !present) {
            return;
        }
        const nesting outer = reading_ ? enter(tag) : begin(tag, long_bytes);
        fields();
        reading_ ? leave(outer) : end_record(outer);
    }
    // Reads each record that has this tag. An archive for writing has none.
    template <class Fields>
    void each(unsigned tag, Fields fields) {
        while (finds(tag)) {
            record(tag, true, fields);
        }
    }
    // A record for each item, in which `fields(item)` names the fields.
    template <class T, class Fields>
    void list(unsigned tag, std::vector<T>& items, Fields fields) {
        if (reading_) {
            items.clear();
            each(tag, [&] { fields(items.emplace_back()); });
            return;
        }
        for (T& item : items) {
            record(tag, true, [&] { fields(item); });
        }
    }

private:
    // A field's first byte is its tag times eight, plus its form. Forms 0 to 3 are numbers of 2^form bytes.
    static constexpr unsigned form_bits = 3;
    static constexpr unsigned short_bytes = 4;  // after a length of one byte
    static constexpr unsigned long_bytes = 5;   // after a length of four

    struct nesting {
        const uint8_t* end;  // reading: of the enclosing group
        size_t start;        // writing: of the group's first byte
    };

    template <class T>
    static uint64_t to_number(T value) {
        if constexpr (requires { value.raw; }) {
            return value.raw;
        } else if constexpr (requires { value.time_since_epoch(); }) {
            return value.time_since_epoch().count();
        } else if constexpr (requires { value.count(); }) {
            return value.count();
        } else if constexpr (std::is_same_v<T, float>) {
            return std::bit_cast<uint32_t>(value);
        } else {
            static_assert(std::is_integral_v<T> || std::is_enum_v<T>);
            return static_cast<uint64_t>(value);
        }
    }
    template <class T>
    static T from_number(uint64_t number) {
        if constexpr (requires(T value) { value.raw; }) {
            return {static_cast<decltype(T::raw)>(number)};
        } else if constexpr (requires(T value) { value.time_since_epoch(); }) {
            return T(typename T::duration(number));
        } else if constexpr (std::is_same_v<T, float>) {
            return std::bit_cast<float>(static_cast<uint32_t>(number));
        } else {
            return static_cast<T>(number);
        }
    }

    // Skips the fields with lower tags.
    bool finds(unsigned tag) {
        while (next_ != end_ && unsigned{*next_} >> form_bits < tag) [[unlikely]] {
            take_field();
        }
        return next_ != end_ && unsigned{*next_} >> form_bits == tag;
    }
    uint64_t read_number(unsigned tag, uint64_t absent) { return finds(tag) ? take_number() : absent; }
    uint64_t take_number();
    bytes take_field();
    nesting enter(unsigned tag);
    void leave(nesting outer) { next_ = std::exchange(end_, outer.end); }

    uint8_t* add_field(unsigned tag, unsigned form, size_t size);
    void write_number(unsigned tag, uint64_t number);
    nesting begin(unsigned tag, unsigned form);
    void end_group(nesting outer);
    void end_record(nesting outer);

    bool reading_ = false;
    const uint8_t* next_ = nullptr;
    const uint8_t* end_ = nullptr;  // of the innermost group

    std::vector<uint8_t> buffer_;
    size_t size_ = 0;
    unsigned last_tag_ = 0;  // in the innermost group
};

}  // namespace aceline
