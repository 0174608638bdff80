#include "app/report/text.h"

#include <fmt/core.h>

namespace aceline::report {
namespace {

std::string three_digits(double value) {
    return fmt::format("{:.{}f}", value, value < 9.995 ? 2 : value < 99.95 ? 1 : 0);
}

}  // namespace

std::string short_number(double value) {
    if (value < 999.5) {
        return fmt::format("{:.0f}", value);
    }
    std::string_view prefixes = "kMGTPE";
    for (value /= 1000; value >= 999.5 && prefixes.size() > 1; value /= 1000) {
        prefixes.remove_prefix(1);
    }
    return three_digits(value) + prefixes.front();
}

std::string short_time(double seconds) {
    if (seconds < 0.9995e-3) {
        return fmt::format("{:.0f}us", seconds * 1e6);
    }
    if (seconds < 60) {
        return seconds < 0.9995 ? three_digits(seconds * 1e3) + "ms" : three_digits(seconds) + 's';
    }
    const auto whole = static_cast<uint64_t>(seconds);
    if (whole < 3600) {
        return fmt::format("{}m{:02}s", whole / 60, whole % 60);
    }
    return whole < 86400 ? fmt::format("{}h{:02}m", whole / 3600, whole / 60 % 60)
                         : fmt::format("{}d{:02}h", whole / 86400, whole / 3600 % 24);
}

void print_lines(const std::vector<std::string>& lines) {
    for (const std::string& line : lines) {
        fmt::print("{}\n", line);
    }
}

}  // namespace aceline::report
