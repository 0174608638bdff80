#include "config/values.h"

#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <optional>

#include "config/mistakes.h"

namespace aceline::config::value {
namespace {

using json_type = value_form::json_type;

std::optional<bool> truth_of(std::string_view text) {
    const std::string word = lower_case(text);
    if (word == "on" || word == "yes" || word == "true") {
        return true;
    }
    return word == "off" || word == "no" || word == "false" ? std::optional(false) : std::nullopt;
}

std::optional<size_t> place_of(std::string_view text, const std::vector<std::string>& words) {
    const auto found = std::ranges::find(words, lower_case(text), lower_case);
    return found == words.end() ? std::nullopt : std::optional<size_t>(found - words.begin());
}

template <class Address>
value_type<Address> address_type(std::optional<Address> (*parser)(std::string_view), const char* name,
                                 const char* expected, const char* pattern) {
    const auto parse = [=](std::string_view text) {
        if (const std::optional<Address> parsed = parser(text)) {
            return *parsed;
        }
        throw bad_value(fmt::format("{} is not {}", quoted_text(text), expected));
    };
    return {parse,
            [](const Address& value) { return wire::to_string(value); },
            {.name = name, .pattern = pattern}};
}

}  // namespace

value_type<bool> boolean() {
    const auto parse = [](std::string_view text) {
        if (const std::optional<bool> truth = truth_of(text)) {
            return *truth;
        }
        throw bad_value(quoted_text(text) + " is neither true (on, yes) nor false (off, no)");
    };
    return {parse,
            [](bool value) { return value ? "true" : "false"; },
            {.name = "boolean", .json = json_type::boolean, .pattern = "on|yes|true|off|no|false"}};
}

value_type<std::string> text() {
    return {[](std::string_view typed) { return std::string(typed); },
            [](const std::string& value) { return value; },
            {.name = "text", .takes_numbers = true}};
}

value_type<std::string> name() {
    value_type<std::string> type = text().checked([](const std::string& typed) {
        constexpr std::string_view allowed = "abcdefghijklmnopqrstuvwxyz0123456789_.-";
        if (typed.empty() || typed.size() > 63 ||
            lower_case(typed).find_first_not_of(allowed) != std::string::npos) {
            throw bad_value(quoted_text(typed) +
                            " is not a name: use up to 63 ASCII letters, digits, '_', '-' and '.'");
        }
    });
    type.form = {.name = "name", .pattern = "(\\w|[.-]){1,63}", .takes_numbers = true};
    return type;
}

value_type<uint64_t> whole_number(uint64_t least, uint64_t most) {
    const auto parse = [=](std::string_view text) {
        const bool hex = text.starts_with("0x") || text.starts_with("0X");
        const std::string_view digits = text.substr(hex ? 2 : 0);
        uint64_t value = 0;
        const auto [end, error] = std::from_chars(digits.begin(), digits.end(), value, hex ? 16 : 10);
        if (error != std::errc{} || end != digits.end() || value < least || value > most) {
            throw bad_value(
                fmt::format("{} is not a whole number from {} to {}", quoted_text(text), least, most));
        }
        return value;
    };
    return {parse,
            [](uint64_t value) { return std::to_string(value); },
            {.name = "integer",
             .json = json_type::integer,
             .pattern = "\\d+|0x(\\d|a|b|c|d|e|f)+",
             .least = static_cast<double>(least),
             .most = static_cast<double>(most)}};
}

value_type<wire::mac_address> mac() {
    return address_type(wire::parse_mac_address, "MAC address", "a MAC address, such as 02:00:00:00:00:01",
                        "\\w\\w([:-]\\w\\w){5}");
}

value_type<wire::ip_address> address() {
    return address_type(wire::parse_ip_address, "address", "an IP address, such as 198.18.0.1 or 2001:db8::1",
                        "[0-9.]+|.*:.*:[^/]*");
}

value_type<wire::ip_prefix> prefix() {
    return address_type(wire::parse_ip_prefix, "prefix",
                        "an address with a prefix length, such as 198.18.0.1/24 or 2001:db8::1/64",
                        "([0-9.]+|.*:.*:.*)(/\\d+)?");
}

value_type<wire::endpoint> endpoint() {
    return address_type(wire::parse_endpoint, "endpoint",
                        "an IP address with a port, such as 198.18.0.1:80 or \"[2001:db8::1]:80\"",
                        "([0-9.]+|\\[.+\\]):\\d+")
        .checked([](const wire::endpoint& where) {
            if (where.port == 0) {
                throw bad_value("the port must be from 1 to 65535");
            }
        });
}

value_type<size_t> word_index(std::vector<std::string> words) {
    const auto parse = [words](std::string_view text) {
        std::string word = lower_case(text);
        std::ranges::replace(word, '_', '-');
        std::optional<size_t> place = place_of(text, words) ? place_of(text, words) : place_of(word, words);
        if (const std::optional<bool> truth = truth_of(text); truth && !place) {
            place = place_of(*truth ? "on" : "off", words);
        }
        if (!place) {
            throw bad_value(fmt::format("{} is not one of {}", quoted_text(text), alternatives(words)));
        }
        return *place;
    };
    const auto print = [words](size_t place) { return words.at(place); };
    return {parse, print, {.name = "word", .words = std::move(words)}};
}

value_type<size_t> reference(std::string what, std::vector<std::string> names) {
    const auto parse = [what, names](std::string_view text) {
        if (const std::optional<size_t> place = place_of(text, names)) {
            return *place;
        }
        throw bad_value(
            fmt::format("no {} is named {}; {}", what, quoted_text(text), suggestion(text, names)));
    };
    const auto print = [known = std::move(names)](size_t place) {
        return place < known.size() ? known[place] : "";
    };
    return {parse, print, {.name = std::move(what), .takes_numbers = true}};
}

}  // namespace aceline::config::value
