// One list of X(name, "help") yields an enum, the exported names and the help texts.
// A counter of discarded packets has a name that starts with "drop_".
#pragma once

#include <array>
#include <cstdint>
#include <string_view>
#include <vector>

namespace aceline {

struct counter_description {
    std::string_view name;
    std::string_view help;
};

struct counter_sample {
    std::string_view group;  // the library that counts: "tcp", "net", ...
    std::string_view name;
    std::string_view help;
    uint64_t value = 0;
    bool gauge = false;  // a level that may fall, not a running total
};

#define ACELINE_COUNTER_ID(id, help) id,
#define ACELINE_COUNTER_DESCRIPTION(id, help) counter_description{#id, help},
#define ACELINE_DEFINE_COUNTERS(type, LIST)                                             \
    enum class type : uint8_t { LIST(ACELINE_COUNTER_ID) };                             \
    inline constexpr std::array type##_descriptions{LIST(ACELINE_COUNTER_DESCRIPTION)}; \
    constexpr const auto& descriptions_of(type) {                                       \
        return type##_descriptions;                                                     \
    }

// Written and read by one worker only.
template <class Id>
class counters {
public:
    void add(Id id, uint64_t count = 1) { values_[static_cast<size_t>(id)] += count; }
    uint64_t operator[](Id id) const { return values_[static_cast<size_t>(id)]; }

    void append_to(std::vector<counter_sample>& samples, std::string_view group) const {
        for (size_t i = 0; i < values_.size(); ++i) {
            const counter_description& about = descriptions_of(Id{})[i];
            samples.push_back({group, about.name, about.help, values_[i]});
        }
    }

private:
    std::array<uint64_t, descriptions_of(Id{}).size()> values_{};
};

}  // namespace aceline
