#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace aceline::report {

struct point {
    double x = 0;
    double y = 0;       // not a number leaves a gap
    double margin = 0;  // an error bar reaches this far above and below
};

enum class style : uint8_t { line, steps, dots };

struct series {
    std::string name;
    std::vector<point> points;  // by rising x; long series are thinned, keeping their extremes
    style drawn_as = style::line;
};

struct plot {
    std::string title;
    std::string unit;  // of y
    std::vector<series> lines;
    std::string x_label = "Time (s)";
    bool logarithmic = false;     // in y
    std::optional<double> y_max;  // higher values are drawn at the top edge
    std::optional<double> x_max;  // give the plots of one page the same, so that they line up
    bool x_logarithmic = false;
    std::vector<std::string> x_names;  // if given, x is a place in this list
};

// An SVG document that also serves inside HTML. Series get their colours and dashes by position.
std::string svg_of(const plot& drawing);

}  // namespace aceline::report
