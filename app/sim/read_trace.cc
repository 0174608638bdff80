#include "app/sim/read_trace.h"

#include <fmt/format.h>

#include <array>
#include <charconv>
#include <cmath>
#include <cstring>
#include <fstream>
#include <optional>
#include <sstream>
#include <utility>

#include "base/error.h"
#include "config/mistakes.h"
#include "config/text.h"
#include "config/values.h"

namespace aceline::sim {
namespace {

constexpr size_t largest_trace = size_t{256} << 20;
constexpr duration longest_trace = 24h * 30;
// Mahimahi's opportunity is for one packet of 1500 bytes. We count its Ethernet header too.
constexpr uint32_t opportunity_bytes = 1514;

std::string_view without_padding(std::string_view text) {
    const size_t first = text.find_first_not_of(" \t\"");
    return first == std::string_view::npos ? ""
                                           : text.substr(first, text.find_last_not_of(" \t\"") + 1 - first);
}

// Without the empty cells that a spreadsheet adds. Its "#N/A" and "#REF!" are no comments.
std::string_view content_of(std::string_view line) {
    line = without_padding(line.substr(0, line.find_last_not_of(",; \t\"") + 1));
    const bool is_error = line.size() > 2 && std::isupper(static_cast<unsigned char>(line[1])) != 0 &&
                          std::islower(static_cast<unsigned char>(line[2])) == 0;
    return line.starts_with('#') && !is_error ? "" : line;
}

std::optional<double> plain_number(std::string_view text) {
    double number = 0;
    const auto [end, error] = std::from_chars(text.begin(), text.end(), number);
    return error == std::errc{} && end == text.end() ? std::optional(number) : std::nullopt;
}

class trace_reader {
public:
    // These throw config::bad_value.
    void add_line(std::string_view line) {
        if (!is_table_) {
            const size_t found = line.find_first_of(";\t");
            separator_ = found != std::string_view::npos            ? line[found]
                         : line.find(',') != std::string_view::npos ? ','
                                                                    : ' ';
            is_table_ = line.find(separator_) != std::string_view::npos;
        }
        if (*is_table_) {
            add_row(line);
        } else {
            add_opportunity(line);
        }
    }

    emulated::rate_trace finish() {
        if (rows_ != 0) {
            trace_.add_span(last_span_, rate_);
        }
        if (trace_.period() == 0s || trace_.mean().bits_per_second < 1000) {
            throw config::bad_value("a trace needs some length, and a mean rate of 1 kbit/s or more");
        }
        return std::move(trace_);
    }

private:
    void add_opportunity(std::string_view line) {
        const std::optional<double> milliseconds = plain_number(line);
        if (!milliseconds || *milliseconds != std::floor(*milliseconds) || *milliseconds < 0 ||
            *milliseconds > to_seconds(longest_trace) * 1e3) {
            throw config::bad_value("expected whole milliseconds, within 30 days, not " +
                                    config::quoted_text(line));
        }
        const duration at = 1ms * static_cast<int64_t>(*milliseconds);
        if (at < trace_.period()) {
            throw config::bad_value("the times must not go back");
        }
        trace_.add_opportunity(at, opportunity_bytes);
    }

    void read_units(const std::string& time, const std::string& rate) {
        const auto says = [](const std::string& heading, const char* unit) {
            return heading.find(unit) != std::string::npos;
        };
        seconds_per_unit_ = says(time, "ms") || says(time, "milli") ? 1e-3 : 1;
        if (says(rate, "byte")) {
            throw config::bad_value("the rates must be in bits, not bytes");
        }
        for (const auto& [prefix, bits] : {std::pair{"", 1.0}, {"k", 1e3}, {"m", 1e6}, {"g", 1e9}}) {
            for (const char* unit : {"bps", "bits", "bit/s", "b/s"}) {
                bits_per_unit_ = says(rate, (prefix + std::string(unit)).c_str()) ? bits : bits_per_unit_;
            }
        }
    }

    void add_row(std::string_view line) {
        const size_t middle = line.find(separator_);
        const std::string_view time = without_padding(line.substr(0, middle));
        const std::string_view rate =
            middle == std::string_view::npos ? "" : without_padding(line.substr(middle + 1));
        if (time.empty() || rate.empty() ||
            (separator_ != ' ' && rate.find(separator_) != std::string::npos)) {
            throw config::bad_value("expected a time and a rate, and nothing else, as in 0.5,20");
        }
        if (rows_ == 0 && std::isalpha(static_cast<unsigned char>(time.front())) != 0 &&
            !std::exchange(has_heading_, true)) {
            read_units(config::lower_case(time), config::lower_case(rate));
            return;
        }
        const std::optional<double> bare_time = plain_number(time);
        const std::optional<double> bare_rate = plain_number(rate);
        const double at =
            bare_time ? *bare_time * seconds_per_unit_ : to_seconds(config::value::time().parse(time));
        const double bits = bare_rate
                                ? *bare_rate * bits_per_unit_
                                : static_cast<double>(config::value::rate().parse(rate).bits_per_second);
        if (!(bits >= 0 && bits <= 1e12) || (!bare_rate && bits == 0)) {
            throw config::bad_value("a rate must be from 0 to 1 Tbit/s, not " + config::quoted_text(rate));
        }
        first_time_ = rows_ == 0 ? at : first_time_;
        if (!(at - first_time_ >= 0 && at - first_time_ <= to_seconds(longest_trace))) {
            throw config::bad_value("the times must rise, and span at most 30 days");
        }
        if (rows_++ != 0) {
            last_span_ = duration(std::llround((at - first_time_) * 1e9)) - trace_.period();
            if (last_span_ <= 0s) {
                throw config::bad_value("the times must rise");
            }
            trace_.add_span(last_span_, rate_);
        }
        rate_ = bits;
    }

    emulated::rate_trace trace_;
    std::optional<bool> is_table_;
    char separator_ = ',';
    bool has_heading_ = false;
    double seconds_per_unit_ = 1;
    double bits_per_unit_ = 1e6;
    size_t rows_ = 0;
    double first_time_ = 0;
    double rate_ = 0;
    duration last_span_ = 1s;  // the last row lasts as long as the one before it
};

}  // namespace

emulated::rate_trace parse_trace(const std::string& name, std::string_view bytes) {
    config::mistakes found(name);
    std::istringstream text(config::decode_text(bytes, found));
    found.throw_if_any();
    trace_reader reader;
    int number = 0;
    try {
        for (std::string line; std::getline(text, line);) {
            ++number;
            if (const std::string_view content = content_of(line); !content.empty()) {
                reader.add_line(content);
            }
        }
        return reader.finish();
    } catch (const config::bad_value& wrong) {
        found.give_up(std::max(number, 1), wrong.what());
    }
}

emulated::rate_trace load_trace(const std::string& file) {
    std::ifstream stream(file, std::ios::binary);
    std::string bytes;
    std::array<char, 65536> part{};
    while (stream.read(part.data(), part.size()).gcount() > 0 && bytes.size() <= largest_trace) {
        bytes.append(part.data(), static_cast<size_t>(stream.gcount()));
    }
    if (bytes.size() > largest_trace || !stream.eof()) {
        throw input_error(
            fmt::format("cannot read {}: {}", file,
                        bytes.size() > largest_trace ? "it is larger than 256 MiB" : std::strerror(errno)));
    }
    return parse_trace(file, bytes);
}

}  // namespace aceline::sim
