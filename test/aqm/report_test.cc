#include <gtest/gtest.h>

#include <cmath>

#include "app/report/page.h"

namespace aceline::report {
namespace {

TEST(page, escapes_every_text) {
    const std::string text = "<b a=\"1\">&\x01";
    const std::string html = page(text)
                                 .heading(text)
                                 .paragraph(text)
                                 .preformatted(text)
                                 .add(table{{text}, {{text, text}}})
                                 .add(plot{text, text, {{text, {{0, 1}}}}, text})
                                 .html();
    for (const char* raw : {"<b ", "a=\"1", ">&\x01", "\x01"}) {
        EXPECT_EQ(html.find(raw), std::string::npos) << raw;
    }
    EXPECT_NE(html.find("<p>&#60;b a=&#34;1&#34;&#62;&#38;&#xfffd;</p>"), std::string::npos);
}

TEST(plot, draws_degenerate_series) {
    for (const bool logarithmic : {false, true}) {
        for (const std::vector<point>& points :
             {std::vector<point>{}, {{0, 0}}, {{1e18, -5}, {1e18, -5}}, {{0, NAN}, {1, HUGE_VAL}, {2, 3}}}) {
            const std::string svg = svg_of({.lines = {{"", points}}, .logarithmic = logarithmic});
            EXPECT_EQ(svg.find("nan"), std::string::npos) << svg;
            EXPECT_EQ(svg.find("inf"), std::string::npos) << svg;
        }
    }
}

TEST(plot, thins_a_long_series_and_keeps_its_spike) {
    series line;
    for (int i = 0; i < 200'000; ++i) {
        line.points.push_back({i * 1e-4, i == 123'456 ? 100.0 : i % 2});
    }
    const std::string svg = svg_of({.lines = {line}});
    EXPECT_LT(svg.size(), 50'000);
    EXPECT_NE(svg.find(" 34.0L"), std::string::npos) << "a point at the top edge";
}

}  // namespace
}  // namespace aceline::report
