#include "test/script/segment.h"

#include <ostream>
#include <type_traits>

namespace aceline::script {
namespace {

template <class Number>
    requires std::is_arithmetic_v<Number>
std::string text_of(Number value) {
    return std::to_string(value);
}

std::string text_of(duration time) {
    return std::to_string(time / 1ms) + "ms";
}

std::string text_of(ecn::codepoint mark) {
    return std::array{"Not-ECT", "ECT(1)", "ECT(0)", "CE"}[static_cast<size_t>(mark)];
}

std::string text_of(const accecn_fields& option) {
    std::string text = option.kind == 0 ? "none" : "kind " + std::to_string(option.kind);
    for (const uint32_t value : option.values) {
        text += ':';
        text += std::to_string(value);
    }
    return text;
}

std::string text_of(const blocks& sack) {
    std::string text = sack.empty() ? "none" : "";
    for (const auto& [start, end] : sack) {
        text += '[';
        text += std::to_string(start) + "," + std::to_string(end) + ")";
    }
    return text;
}

template <class Value>
bool alike(const Value& one, const Value& other) {
    if constexpr (std::is_same_v<Value, duration>) {
        return std::chrono::abs(one - other) <= 2ms;
    } else {
        return one == other;
    }
}

template <class Visit>
void for_each_field(const Visit& visit) {
    visit("time", &segment::time);
    visit("flags", &segment::flags);
    visit("seq", &segment::seq);
    visit("len", &segment::len);
    visit("ack", &segment::ack);
    visit("ace", &segment::ace);
    visit("ecn", &segment::ecn);
    visit("option", &segment::option);
    visit("sack", &segment::sack);
    visit("window", &segment::window);
    visit("dscp", &segment::dscp);
    visit("mss", &segment::mss);
    visit("window_scale", &segment::window_scale);
    visit("sack_permitted", &segment::sack_permitted);
    visit("timestamps", &segment::timestamps);
    visit("timestamp", &segment::timestamp);
    visit("timestamp_echo", &segment::timestamp_echo);
    visit("push", &segment::push);
    visit("urgent", &segment::urgent);
}

}  // namespace

std::ostream& operator<<(std::ostream& out, const accecn_fields& option) {
    return out << text_of(option);
}

std::string differences(const segment& wanted, const segment& actual) {
    std::string text;
    for_each_field([&](const std::string& name, auto field) {
        if (wanted.*field && !alike(*(wanted.*field), *(actual.*field))) {
            text += name + " is " + text_of(*(actual.*field)) + ", not " + text_of(*(wanted.*field)) + "; ";
        }
    });
    return text;
}

std::string describe(const segment& any) {
    std::string text;
    for_each_field([&](const std::string& name, auto field) {
        if (any.*field) {
            text += name + "=" + text_of(*(any.*field)) + " ";
        }
    });
    return text;
}

}  // namespace aceline::script
