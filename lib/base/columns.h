// Columns of text for a terminal.
#pragma once

#include <algorithm>
#include <string>
#include <vector>

namespace aceline {

using table_row = std::vector<std::string>;

// `alignment` has '<' or '>' for each column. Returns a line for each row.
inline std::vector<std::string> lay_out(std::string_view alignment, const std::vector<table_row>& rows) {
    std::vector<size_t> widths(alignment.size());
    for (const table_row& row : rows) {
        for (size_t column = 0; column < row.size(); ++column) {
            widths.at(column) = std::max(widths.at(column), row[column].size());
        }
    }
    std::vector<std::string> lines;
    for (const table_row& row : rows) {
        std::string& line = lines.emplace_back();
        for (size_t column = 0; column < row.size(); ++column) {
            const std::string padding(widths[column] - row[column].size(), ' ');
            line += (alignment[column] == '>' ? padding + row[column] : row[column] + padding) + "  ";
        }
        line.erase(line.find_last_not_of(' ') + 1);
    }
    return lines;
}

}  // namespace aceline
