// A table as a spreadsheet saves it: a header below any title, and rows with their line numbers.
#pragma once

#include <csv.h>

#include <functional>

#include "config/subscribers/line_reader.h"

namespace aceline::config {

class csv_table {
public:
    // Throws bad_value if the file cannot be opened, or is too large.
    csv_table(const text_source& source, size_t most_bytes, mistakes& found);
    csv_table(const csv_table&) = delete;
    csv_table& operator=(const csv_table&) = delete;
    ~csv_table();

    // Takes the first line that `is_header` with some delimiter. False if there is none.
    bool find_header(const std::function<bool(std::span<const std::string>)>& is_header);
    const std::vector<std::string>& header() const { return header_; }
    char delimiter() const { return delimiter_; }

    // Skips comments, empty rows and repeats of the header. False at the end of the file.
    bool next_row();
    int line() const { return line_; }
    size_t width() const { return width_; }
    bool had_line_end() const { return lines_.had_line_end(); }
    // UTF-8 without blanks at its ends. Empty beyond the row's end.
    std::string_view cell(size_t column) const {
        return column < width_ ? without_blanks(cells_[column]) : std::string_view();
    }
    // Of the first comment that has as many cells as a row, or 0.
    int line_commented_out() const { return line_commented_out_; }

    // Records a mistake in the current row.
    void complain(size_t column, std::string_view cause) { complain(line_, column, cause); }
    void complain(int line, size_t column, std::string_view cause);

private:
    enum class outcome : uint8_t { row_ended, quote_open, stray_quote };

    void start_row(bool strict);
    outcome feed(std::string_view line);
    bool split(std::string_view line);
    bool is_filler() const;

    mistakes& found_;
    line_reader lines_;
    csv_parser parser_{};
    char delimiter_ = ',';
    std::vector<std::string> header_;
    std::vector<std::string> cells_;  // the first `width_` are the row's; the strings are used again
    size_t width_ = 0;
    bool row_ended_ = true;
    int line_ = 0;
    int line_commented_out_ = 0;
};

}  // namespace aceline::config
