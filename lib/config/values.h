// The kinds of value that a key can have: how each is parsed, printed and described to an editor.
#pragma once

#include <concepts>
#include <functional>
#include <limits>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "base/rate.h"
#include "wire/address.h"

namespace aceline::config {

// Says what is wrong with a value and what would be right. The reader adds file, line and key.
class bad_value : public std::runtime_error {
public:
    using std::runtime_error::runtime_error;
};

struct value_form {
    enum class json_type : uint8_t { string, boolean, integer, number };

    std::string name;                    // "rate", "duration", ...
    json_type json = json_type::string;  // what it is printed as
    std::vector<std::string> words;      // all that is allowed, if it is one of a few words
    std::string pattern;                 // in lower case: the text that may be right; empty: any
    bool takes_numbers = false;          // besides text
    double least = 0;                    // of an integer or a number
    double most = 0;
    bool verbatim = false;          // it may hold line breaks and control characters, and keeps its blanks
    bool may_be_in_quotes = false;  // typographic ones, which are otherwise taken for a mistake
};

template <class Value>
struct value_type {
    std::function<Value(std::string_view)> parse;  // throws bad_value
    std::function<std::string(const Value&)> print;
    value_form form;

    // The same with one more test, which throws bad_value.
    value_type checked(std::function<void(const Value&)> check) const {
        const auto parse_and_check = [unchecked = parse, check = std::move(check)](std::string_view text) {
            Value value = unchecked(text);
            check(value);
            return value;
        };
        return {parse_and_check, print, form};
    }

    // The same, held in another type. The range must fit.
    template <class Other>
    value_type<Other> as() const {
        return {[inner = parse](std::string_view text) { return static_cast<Other>(inner(text)); },
                [inner = print](const Other& value) { return inner(static_cast<Value>(value)); }, form};
    }
};

namespace value {

value_type<bool> boolean();  // on, yes, true; off, no, false
value_type<std::string> text();
value_type<std::string> name();  // letters, digits, '_', '-' and '.'
value_type<uint64_t> whole_number(uint64_t least, uint64_t most);
value_type<double> number(double least, double most);
value_type<double> fraction();                                              // 0.005 or 0.5%
value_type<bit_rate> rate();                                                // 50Mbit; `unlimited` is 0
value_type<duration> time(duration least = 0s, duration most = 24h * 365);  // 5ms; `off` is 0
value_type<uint64_t> byte_count(uint64_t least, uint64_t most);             // 1500, 64KiB, 2MB
value_type<wire::mac_address> mac();
value_type<wire::ip_address> address();
value_type<wire::ip_prefix> prefix();
value_type<wire::endpoint> endpoint();
// The place in `words` of one of them, in any letter case. `on` and `off` have their synonyms.
value_type<size_t> word_index(std::vector<std::string> words);
// The place in `names` of something that the file names elsewhere; `what` is "port", "profile", ...
value_type<size_t> reference(std::string what, std::vector<std::string> names);

template <std::unsigned_integral Integer>
value_type<Integer> integer(uint64_t least = 0, uint64_t most = std::numeric_limits<Integer>::max()) {
    return whole_number(least, most).as<Integer>();
}

template <std::unsigned_integral Integer>
value_type<Integer> size(uint64_t least = 0, uint64_t most = std::numeric_limits<Integer>::max()) {
    return byte_count(least, most).as<Integer>();
}

// `words` names the enumerators, in the order of their values.
template <class Enum>
value_type<Enum> one_of(std::vector<std::string> words) {
    return word_index(std::move(words)).as<Enum>();
}

}  // namespace value
}  // namespace aceline::config
