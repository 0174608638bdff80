// The lines of a large text file, as any editor or spreadsheet saves it, without holding all of it.
#pragma once

#include <iconv.h>

#include <cstdio>
#include <memory>
#include <optional>

#include "config/mistakes.h"

namespace aceline::config {

inline constexpr std::string_view default_code_page = "windows-1252";

// Converts to UTF-8.
class recoder {
public:
    // Throws bad_value if iconv does not know the encoding.
    explicit recoder(const std::string& from);
    // Appends what it can, and leaves the rest in `bytes`. Returns false if that is no start of a character.
    bool convert(std::string_view& bytes, std::string& into);

private:
    std::unique_ptr<void, int (*)(iconv_t)> converter_;
};

// Throws bad_value unless it is an encoding in which ASCII stands for itself.
void require_code_page(const std::string& name);

struct text_source {
    std::string path;
    std::string code_page{default_code_page};  // of text that is neither UTF-8, UTF-16 nor UTF-32
};

class line_reader {
public:
    // Throws bad_value if the file cannot be opened, or is too large.
    line_reader(const text_source& source, size_t most_bytes, size_t longest_line, mistakes& found);

    // Without its end, and valid until the next call. It may be in the code page: see to_utf8().
    std::optional<std::string_view> next();
    int number() const { return number_; }
    bool had_line_end() const { return had_line_end_; }
    // A byte that the code page lacks becomes U+FFFD.
    std::string to_utf8(std::string_view text);

private:
    bool fill();

    mistakes& found_;
    std::unique_ptr<FILE, int (*)(FILE*)> file_;
    size_t longest_line_;
    recoder code_page_;
    std::optional<recoder> wide_;
    bool is_first_block_ = true;
    bool is_damaged_ = false;  // beyond the end of `text_`
    std::string unconverted_;
    std::string text_;
    size_t start_ = 0;  // of the next line in `text_`
    int number_ = 0;
    bool had_line_end_ = true;
    bool after_return_ = false;
};

// Without the blanks at its ends, be they no-break or of zero width.
std::string_view without_blanks(std::string_view text);
// Only its ASCII letters, in lower case, and digits: how the names of columns and keys are compared.
std::string letters_of(std::string_view text);

}  // namespace aceline::config
