// Figures and lines of text for people.
#pragma once

#include <string>
#include <vector>

namespace aceline::report {

// Three significant digits with a decimal prefix: "12.3M".
std::string short_number(double value);
// "850us", "12.3ms", "4.20s", "5m02s", "3h10m", "2d04h".
std::string short_time(double seconds);

// To standard output. Throws if that fails.
void print_lines(const std::vector<std::string>& lines);

}  // namespace aceline::report
