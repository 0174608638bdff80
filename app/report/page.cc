#include "app/report/page.h"

#include <fmt/core.h>

#include <algorithm>

#include "app/report/escape.h"

namespace aceline::report {
namespace {

constexpr std::string_view style_sheet = R"(
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 900px;
       margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.2em; margin-top: 1.8em }
svg { display: block; width: 100%; height: auto; margin: 1em 0 }
div, pre { overflow-x: auto } pre { background: #f4f5f7; padding: 1em; font-size: 12px }
table { border-collapse: collapse; margin: 1em 0; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .25em .7em; text-align: left; border-bottom: 1px solid #dde1e6 }
th { border-bottom-color: #59636e; vertical-align: bottom }
.number { text-align: right } td.number { white-space: nowrap }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .2em 1.2em; font-size: 14px }
dt { font-weight: 600 } dd { margin: 0; overflow-wrap: anywhere }
)";

// A number may have a short unit after it.
bool holds_numbers(const table& cells, size_t column) {
    return std::ranges::all_of(cells.rows, [&](const std::vector<std::string>& row) {
        const std::string_view cell = column < row.size() ? row[column] : std::string_view{};
        const std::string_view figure = cell.substr(0, cell.find(' '));
        return cell.size() - figure.size() <= 10 && std::ranges::count(figure, '.') <= 1 &&
               figure.find_first_not_of("0123456789.,+-%") == std::string_view::npos;
    });
}

}  // namespace

page::page(std::string_view title) : title_(escaped(title)) {
    element("h1", title);
}

page& page::element(std::string_view tag, std::string_view text) {
    body_ += fmt::format("<{0}>{1}</{0}>\n", tag, escaped(text));
    return *this;
}

page& page::heading(std::string_view text) {
    return element("h2", text);
}

page& page::paragraph(std::string_view text) {
    return element("p", text);
}

page& page::preformatted(std::string_view text) {
    return element("pre", text);
}

page& page::add(const table& cells) {
    std::vector<bool> numeric(cells.columns.size());
    for (size_t i = 0; i < numeric.size(); ++i) {
        numeric[i] = holds_numbers(cells, i);
    }
    const auto add_row = [&](std::string_view tag, const std::vector<std::string>& row) {
        body_ += "<tr>";
        for (size_t i = 0; i < row.size(); ++i) {
            const bool number = i < numeric.size() && numeric[i];
            body_ +=
                fmt::format("<{0}{1}>{2}</{0}>", tag, number ? " class=\"number\"" : "", escaped(row[i]));
        }
        body_ += "</tr>\n";
    };
    body_ += "<div><table>\n";
    add_row("th", cells.columns);
    for (const auto& row : cells.rows) {
        add_row("td", row);
    }
    body_ += "</table></div>\n";
    return *this;
}

page& page::add(const facts& list) {
    body_ += "<dl>\n";
    for (const auto& [name, value] : list) {
        element("dt", name).element("dd", value);
    }
    body_ += "</dl>\n";
    return *this;
}

page& page::add(const plot& drawing) {
    body_ += svg_of(drawing);
    return *this;
}

std::string page::html() const {
    return fmt::format(R"(<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{}</title><style>{}</style></head><body>
{}</body></html>
)",
                       title_, style_sheet, body_);
}

}  // namespace aceline::report
