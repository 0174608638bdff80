// The values that are a number with a unit.
#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <cmath>
#include <optional>
#include <span>

#include "config/mistakes.h"
#include "config/values.h"

namespace aceline::config::value {
namespace {

struct unit {
    std::string_view symbol;
    uint64_t scale;
};

// In each table the last symbol of a scale is the one that is printed.
constexpr uint64_t kilo = 1'000;
constexpr uint64_t mega = 1'000'000;
constexpr uint64_t giga = 1'000'000'000;
constexpr unit rate_prefixes[] = {{"", 1}, {"k", kilo}, {"M", mega}, {"G", giga}, {"T", kilo* giga}};
constexpr unit time_units[] = {{"ns", 1},    {"\u00b5s", kilo}, {"\u03bcs", kilo},  {"usec", kilo},
                               {"us", kilo}, {"msec", mega},    {"ms", mega},       {"sec", giga},
                               {"s", giga},  {"m", 60 * giga},  {"min", 60 * giga}, {"h", 3600 * giga}};
constexpr unit size_units[] = {{"B", 1},         {"bytes", 1},     {"", 1},
                               {"kB", kilo},     {"KiB", 1 << 10}, {"MB", mega},
                               {"MiB", 1 << 20}, {"GB", giga},     {"GiB", 1 << 30}};

const std::string decimal_pattern = R"((\d+\.?\d*|\.\d+)(e[+-]?\d+)?\s*)";

struct quantity {
    double amount = 0;
    std::string_view unit;
};

quantity split_quantity(std::string_view text, std::string_view example) {
    quantity parts;
    const auto [end, error] = std::from_chars(text.begin(), text.end(), parts.amount);
    parts.unit = {end, text.end()};
    if (error != std::errc{} || !std::isfinite(parts.amount) || std::signbit(parts.amount)) {
        throw bad_value(fmt::format("{} is not {}", quoted_text(text), example));
    }
    if (parts.unit.starts_with(',')) {
        throw bad_value(quoted_text(text) + " holds a comma; write decimals with a point, and no separators");
    }
    for (const std::string_view space : {" ", "\u00a0", "\u202f"}) {
        while (parts.unit.starts_with(space)) {
            parts.unit.remove_prefix(space.size());
        }
    }
    return parts;
}

// Amounts beyond every limit come out as 2^63.
std::optional<uint64_t> scaled(const quantity& parts, std::span<const unit> units) {
    for (const unit& known : units) {
        if (lower_case(known.symbol) == lower_case(parts.unit)) {
            const long double exact =
                static_cast<long double>(parts.amount) * static_cast<long double>(known.scale);
            // What is too small for the unit must not become 0, which stands for "off".
            return static_cast<uint64_t>(exact > 0 ? std::clamp(std::round(exact), 1.0L, 0x1p63L) : 0);
        }
    }
    return std::nullopt;
}

std::string in_largest_unit(uint64_t amount, std::span<const unit> units) {
    unit best = units.front();
    for (const unit& known : units) {
        best = amount % known.scale == 0 && (amount != 0 || known.scale == 1) ? known : best;
    }
    return fmt::format("{}{}", amount / best.scale, best.symbol);
}

bit_rate parse_rate(std::string_view text) {
    if (lower_case(text) == "unlimited") {
        return {};
    }
    quantity parts = split_quantity(text, "a rate, such as 50Mbit or unlimited");
    if (parts.unit.empty()) {
        throw bad_value(fmt::format("{0} has no unit; write {1}kbit, {1}Mbit or {1}Gbit", quoted_text(text),
                                    parts.amount));
    }
    if (parts.unit.ends_with("B/s") || parts.unit.ends_with("Bps")) {
        throw bad_value(quoted_text(text) + " looks like bytes a second; give bits, as in 50Mbit");
    }
    std::optional<uint64_t> bits;
    for (const std::string_view ending : {"bit", "bits", "bit/s", "bits/s", "bps", "b/s"}) {
        if (lower_case(parts.unit).ends_with(ending)) {
            bits = scaled({parts.amount, parts.unit.substr(0, parts.unit.size() - ending.size())},
                          rate_prefixes);
        }
    }
    if (!bits) {
        throw bad_value(quoted_text(text) + " has an unknown unit; use kbit, Mbit or Gbit");
    }
    if (*bits < kilo || *bits > 10 * kilo * giga) {
        throw bad_value(quoted_text(text) + " is not from 1kbit to 10Tbit; for no limit write unlimited");
    }
    return {*bits};
}

std::string print_time(const duration& span) {
    return span == 0s ? "0s" : in_largest_unit(static_cast<uint64_t>(span.count()), time_units);
}

}  // namespace

value_type<double> number(double least, double most) {
    const auto parse = [=](std::string_view text) {
        const std::string expected = fmt::format("a number from {} to {}", least, most);
        const quantity parts = split_quantity(text, expected);
        if (!parts.unit.empty() || parts.amount < least || parts.amount > most) {
            throw bad_value(quoted_text(text) + " is not " + expected);
        }
        return parts.amount;
    };
    return {parse,
            [](double value) { return fmt::format("{}", value); },
            {.name = "number",
             .json = value_form::json_type::number,
             .pattern = decimal_pattern,
             .least = least,
             .most = most}};
}

value_type<double> fraction() {
    value_type<double> type = number(0, 1);
    type.parse = [](std::string_view text) {
        constexpr std::string_view expected = "a fraction from 0 to 1, or a percentage such as 0.5%";
        const quantity parts = split_quantity(text, expected);
        const double share = parts.unit == "%" ? parts.amount / 100 : parts.amount;
        if ((parts.unit != "%" && !parts.unit.empty()) || share > 1) {
            throw bad_value(fmt::format("{} is not {}", quoted_text(text), expected));
        }
        return share;
    };
    type.form.name = "fraction";
    type.form.pattern += "%?";
    return type;
}

value_type<bit_rate> rate() {
    return {parse_rate,
            [](bit_rate value) {
                return value ? in_largest_unit(value.bits_per_second, rate_prefixes) + "bit" : "unlimited";
            },
            {.name = "rate", .pattern = "unlimited|" + decimal_pattern + "(k|m|g|t)?(bits?(/s)?|bps|b/s)"}};
}

value_type<duration> time(duration least, duration most) {
    const auto parse = [=](std::string_view text) {
        const quantity parts =
            lower_case(text) == "off" ? quantity{} : split_quantity(text, "a duration, such as 5ms or 30s");
        const bool bare = parts.unit.empty();
        const std::optional<uint64_t> count = bare && parts.amount == 0 ? 0 : scaled(parts, time_units);
        if (!count) {
            throw bad_value(quoted_text(text) + (bare ? " has no unit" : " has an unknown unit") +
                            "; use us, ms, s, min or h, as in 5ms");
        }
        if (*count < static_cast<uint64_t>(least.count()) || *count > static_cast<uint64_t>(most.count())) {
            throw bad_value(fmt::format("{} is not from {} to {}", quoted_text(text), print_time(least),
                                        print_time(most)));
        }
        return duration(*count);
    };
    value_form form{.name = "duration",
                    .pattern = decimal_pattern + "((n|u|\u00b5|\u03bc|m)?s|(u|m)?sec|m|min|h)"};
    if (least == 0s) {
        form.pattern += "|off|0";
    }
    return {parse, print_time, form};
}

value_type<uint64_t> byte_count(uint64_t least, uint64_t most) {
    const auto print = [](uint64_t bytes) { return in_largest_unit(bytes, size_units); };
    const auto parse = [=](std::string_view text) {
        const quantity parts = split_quantity(text, "a size, such as 1500, 64KiB or 2MB");
        const std::optional<uint64_t> bytes = scaled(parts, size_units);
        if (!bytes) {
            throw bad_value(quoted_text(text) + " has an unknown unit; use B, kB, KiB, MB, MiB, GB or GiB");
        }
        if (parts.unit.empty() && parts.amount != std::floor(parts.amount)) {
            throw bad_value(quoted_text(text) + " is not a whole number of bytes; is its unit missing?");
        }
        if (*bytes < least || *bytes > most) {
            throw bad_value(
                fmt::format("{} is not from {} to {} bytes", quoted_text(text), print(least), print(most)));
        }
        return *bytes;
    };
    return {parse,
            print,
            {.name = "size", .pattern = decimal_pattern + "(b|bytes|(k|m|g)i?b)?", .takes_numbers = true}};
}

}  // namespace aceline::config::value
