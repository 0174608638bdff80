#include "base/columns.h"

#include <array>
#include <clocale>
#include <cstdio>
#include <cwchar>

namespace aceline {
namespace {

struct character {
    std::string_view bytes;
    wchar_t code = 0;
    bool valid = true;
    size_t width = 1;
};

// The C library's widths are those that ncurses uses. We write UTF-8 whatever the user's locale is.
character first_character(std::string_view text) {
    const auto lead = static_cast<unsigned char>(text.front());
    if (lead < 0x80) {
        return {text.substr(0, 1), lead};
    }
    static locale_t utf8 = newlocale(LC_CTYPE_MASK, "C.UTF-8", nullptr);
    locale_t before = uselocale(utf8);
    std::mbstate_t state{};
    wchar_t code = 0;
    const size_t size = std::mbrtowc(&code, text.data(), text.size(), &state);
    const int width = wcwidth(code);
    uselocale(before);
    if (size > text.size() || code > 0x10ffff) {
        return {text.substr(0, 1), lead, false};
    }
    return {text.substr(0, size), code, true, width < 0 ? 1 : static_cast<size_t>(width)};
}

bool steers_terminal(wchar_t code) {
    const auto within = [code](wchar_t first, wchar_t last) { return code >= first && code <= last; };
    return code < ' ' || within(0x7f, 0x9f) || code == 0x61c || within(0x200e, 0x200f) ||
           within(0x2028, 0x202e) || within(0x2066, 0x2069);
}

}  // namespace

std::string printable(std::string_view text) {
    std::string shown;
    while (!text.empty()) {
        const character next = first_character(text);
        text.remove_prefix(next.bytes.size());
        if (next.valid && !steers_terminal(next.code)) {
            shown += next.bytes;
            continue;
        }
        std::array<char, 16> spelt{};
        std::snprintf(spelt.data(), spelt.size(), next.bytes.size() == 1 ? "\\x%02x" : "\\u%04x",
                      static_cast<unsigned>(next.code));
        shown += spelt.data();
    }
    return shown;
}

size_t display_width(std::string_view text) {
    size_t width = 0;
    while (!text.empty()) {
        const character next = first_character(text);
        text.remove_prefix(next.bytes.size());
        width += next.width;
    }
    return width;
}

std::string cut_to_width(std::string_view text, size_t width, std::string_view mark) {
    std::string shown = printable(text);
    if (display_width(shown) <= width) {
        return shown;
    }
    mark = mark.substr(0, width);
    size_t end = 0;
    for (size_t used = mark.size();;) {
        const character next = first_character(std::string_view(shown).substr(end));
        used += next.width;
        if (used > width) {
            return shown.substr(0, end).append(mark);
        }
        end += next.bytes.size();
    }
}

std::vector<std::string> lay_out(std::string_view alignment, const std::vector<table_row>& rows) {
    std::vector<size_t> widths(alignment.size());
    std::vector<table_row> shown = rows;
    for (table_row& row : shown) {
        for (size_t column = 0; column < row.size(); ++column) {
            row[column] = printable(row[column]);
            widths.at(column) = std::max(widths.at(column), display_width(row[column]));
        }
    }
    std::vector<std::string> lines;
    for (const table_row& row : shown) {
        std::string& line = lines.emplace_back();
        for (size_t column = 0; column < row.size(); ++column) {
            const std::string padding(widths[column] - display_width(row[column]), ' ');
            line += (alignment[column] == '>' ? padding + row[column] : row[column] + padding) + "  ";
        }
        line.erase(line.find_last_not_of(' ') + 1);
    }
    return lines;
}

}  // namespace aceline
