#include "config/subscribers/csv_table.h"

#include <fmt/core.h>

#include <algorithm>

#include "config/text.h"

namespace aceline::config {
namespace {

constexpr size_t longest_row = size_t{1} << 20;
constexpr size_t most_lines_of_title = 1000;

}  // namespace

csv_table::csv_table(const text_source& source, size_t most_bytes, mistakes& found)
    : found_(found), lines_(source, most_bytes, longest_row, found) {
    csv_init(&parser_, 0);
}

csv_table::~csv_table() {
    csv_free(&parser_);
}

void csv_table::start_row(bool strict) {
    if (!row_ended_) {
        csv_free(&parser_);
        csv_init(&parser_, 0);
    }
    csv_set_opts(&parser_, strict ? CSV_STRICT : 0);
    csv_set_delim(&parser_, static_cast<unsigned char>(delimiter_));
    csv_set_blk_size(&parser_, 4096);
    width_ = 0;
    row_ended_ = false;
}

csv_table::outcome csv_table::feed(std::string_view line) {
    const auto on_cell = [](void* text, size_t size, void* context) {
        csv_table& table = *static_cast<csv_table*>(context);
        if (table.width_ == table.cells_.size()) {
            table.cells_.emplace_back();
        }
        table.cells_[table.width_++] = std::string_view(static_cast<const char*>(text), size);
    };
    const auto on_end = [](int /*terminator*/, void* context) {
        static_cast<csv_table*>(context)->row_ended_ = true;
    };
    if (csv_parse(&parser_, line.data(), line.size(), on_cell, on_end, this) != line.size()) {
        return outcome::stray_quote;
    }
    csv_parse(&parser_, "\n", 1, on_cell, on_end, this);
    return row_ended_ ? outcome::row_ended : outcome::quote_open;
}

// Reads the row that begins with `line`, and returns whether it is whole.
bool csv_table::split(std::string_view line) {
    start_row(true);
    outcome got = feed(line);
    bool is_unicode = is_utf8(line);
    // As in `12" dish`. Only within one line, or a quote that is never closed could swallow other rows.
    if (got == outcome::stray_quote) {
        start_row(false);
        got = feed(line) == outcome::row_ended ? outcome::row_ended : outcome::stray_quote;
    }
    for (size_t size = line.size(); got == outcome::quote_open && size <= longest_row;) {
        const std::optional<std::string_view> more = lines_.next();
        if (!more) {
            complain(width_, "a quote is not closed; is the file cut off?");
            return false;
        }
        size += more->size() + 1;
        is_unicode = is_unicode && is_utf8(*more);
        got = feed(*more);
    }
    if (got != outcome::row_ended) {
        complain(width_, "a quote is not closed, or one within quotes is not doubled");
        return false;
    }
    for (size_t column = 0; column < width_ && !is_unicode; ++column) {
        cells_[column] = lines_.to_utf8(cells_[column]);
    }
    return true;
}

bool csv_table::find_header(const std::function<bool(std::span<const std::string>)>& is_header) {
    for (size_t titles = 0; titles < most_lines_of_title;) {
        const std::optional<std::string_view> line = lines_.next();
        if (!line) {
            break;
        }
        line_ = lines_.number();
        const std::string text = lines_.to_utf8(*line);
        const std::string_view visible = without_blanks(text);
        titles += visible.empty() || visible.starts_with('#') ? 0 : 1;
        for (const char candidate : {',', ';', '\t', '|'}) {
            // A column of row numbers may be named "#".
            if (visible.find(candidate) == std::string_view::npos ||
                (visible.starts_with('#') && visible[1] != candidate)) {
                continue;
            }
            delimiter_ = candidate;
            start_row(false);
            if (feed(text) == outcome::row_ended && is_header(std::span(cells_).first(width_))) {
                for (size_t column = 0; column < width_; ++column) {
                    header_.emplace_back(cell(column));
                }
                return true;
            }
        }
    }
    return false;
}

bool csv_table::is_filler() const {
    bool is_empty = true;
    bool is_header = true;
    for (size_t column = 0; column < width_ && (is_empty || is_header); ++column) {
        const std::string_view text = cell(column);
        // A spreadsheet quotes a comment that holds the delimiter, and pads it with empty cells.
        is_empty = is_empty && (text.empty() || (column == 0 && text.starts_with('#')));
        is_header = is_header && column < header_.size() && text == header_[column];
    }
    return is_empty || is_header;
}

bool csv_table::next_row() {
    while (const std::optional<std::string_view> line = lines_.next()) {
        const size_t first = line->find_first_not_of(" \t");
        if (first == std::string_view::npos) {
            continue;
        }
        if ((*line)[first] == '#' && (delimiter_ != '\t' || line->find('\t') > first)) {
            const auto cells = static_cast<size_t>(std::ranges::count(*line, delimiter_)) + 1;
            if (line_commented_out_ == 0 && cells >= header_.size()) {
                line_commented_out_ = lines_.number();
            }
            continue;
        }
        line_ = lines_.number();
        if (split(*line) && !is_filler()) {
            return true;
        }
        found_.give_up_if_many();
    }
    return false;
}

void csv_table::complain(int line, size_t column, std::string_view cause) {
    const bool is_named = column < header_.size() && !header_[column].empty();
    found_.add(line, fmt::format("column {}{}", column + 1, is_named ? " (" + header_[column] + ')' : ""),
               cause);
}

}  // namespace aceline::config
