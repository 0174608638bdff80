// Columns of text for a terminal. Text is UTF-8, and widths are the terminal's cells.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

namespace aceline {

// Spells out what would steer the terminal, as \x1b or \u202e: control characters, marks that turn the
// direction of writing, and bytes that are not UTF-8.
std::string printable(std::string_view text);
// Of printable text.
size_t display_width(std::string_view text);
// The printable form, with `mark` in place of the end if it is wider than `width`.
std::string cut_to_width(std::string_view text, size_t width, std::string_view mark = "..");

using table_row = std::vector<std::string>;

// `alignment` has '<' or '>' for each column. Returns a printable line for each row.
std::vector<std::string> lay_out(std::string_view alignment, const std::vector<table_row>& rows);

}  // namespace aceline
