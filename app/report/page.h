// One HTML page that needs no other file, no network and no script. Any text is safe to pass: it is escaped.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "app/report/plot.h"

namespace aceline::report {

// Columns of numbers are aligned to the right.
struct table {
    std::vector<std::string> columns;
    std::vector<std::vector<std::string>> rows;
};

// What was run and on what, as names and values.
using facts = std::vector<std::pair<std::string, std::string>>;

class page {
public:
    explicit page(std::string_view title);

    page& heading(std::string_view text);
    page& paragraph(std::string_view text);
    page& preformatted(std::string_view text);
    page& add(const table& cells);
    page& add(const facts& list);
    page& add(const plot& drawing);

    std::string html() const;

private:
    page& element(std::string_view tag, std::string_view text);

    std::string title_;
    std::string body_;
};

}  // namespace aceline::report
