#include "config/subscribers/megabits.h"

#include <algorithm>
#include <charconv>
#include <cmath>

#include "config/mistakes.h"
#include "config/values.h"
#include "subscribers/model.h"

namespace aceline::config {
namespace {

bool is_digit(char c) {
    return c >= '0' && c <= '9';
}

bool begins_with_three_digits(std::string_view text) {
    return std::ranges::find_if_not(text, is_digit) - text.begin() == 3;
}

// With a point as its decimal mark, and nothing between its thousands. Notes in `form` how it was written.
std::string in_plain_form(std::string_view text, written_rate& form) {
    constexpr size_t none = std::string_view::npos;
    size_t mark = text.find_last_of(".,");
    mark = mark != none && text.find(text[mark]) == mark ? mark : none;
    std::string plain;
    for (size_t at = 0; at < text.size(); ++at) {
        const std::string_view rest = text.substr(at);
        if (at == mark) {
            form.decimal_mark = text[at];
            form.is_ambiguous =
                at >= 1 && at <= 3 && text[0] != '0' && begins_with_three_digits(rest.substr(1));
            plain += '.';
            continue;
        }
        size_t skipped = 0;
        for (const std::string_view separator : {",", ".", " ", "'", "\u00a0", "\u202f", "\u2019"}) {
            if (at != 0 && at < mark && rest.starts_with(separator) &&
                begins_with_three_digits(rest.substr(separator.size()))) {
                skipped = separator.size();
            }
        }
        at += skipped;
        plain += text[at];
    }
    return plain;
}

}  // namespace

written_rate parse_megabits(std::string_view text) {
    constexpr double most = 1e7;
    written_rate read;
    std::string plain;
    std::string_view number = text;
    if (!std::ranges::all_of(text, is_digit)) {
        plain = in_plain_form(text.substr(text.starts_with('+') ? 1 : 0), read);
        number = plain;
    }
    if (number.ends_with('s') || number.ends_with('t') || lower_case(number) == "unlimited") {
        read.rate = value::rate().parse(number);
        return read;
    }
    double amount = 0;
    const auto [end, error] = std::from_chars(number.begin(), number.end(), amount);
    if (error != std::errc{} || end != number.end() || std::isnan(amount) || amount < 0 || amount > most) {
        throw bad_value(quoted_text(text) +
                        " is not a number of Mbit/s from 0 to 10000000, such as 50 or 7.5");
    }
    read.rate = {static_cast<uint64_t>(std::llround(amount * 1e6))};
    return read;
}

written_rate parse_limit_in_megabits(std::string_view text) {
    const written_rate read = parse_megabits(text);
    if (read.rate < subscribers::least_rate && lower_case(text) != "unlimited") {
        throw bad_value(quoted_text(text) +
                        " is below the least rate, 0.008 Mbit/s; for no limit write unlimited");
    }
    return read;
}

}  // namespace aceline::config
