#include "app/report/plot.h"

#include <fmt/core.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <span>

#include "app/report/escape.h"

namespace aceline::report {
namespace {

constexpr double width = 900;
constexpr double left = 64;
constexpr double right = 880;
constexpr double top = 34;
constexpr double bottom = 204;
constexpr double legend_top = 254;
constexpr double legend_row = 18;
constexpr double letter_width = 6.8;
constexpr size_t most_named = 24;

// Okabe and Ito's colours, which stay apart with any colour vision.
constexpr std::array<std::string_view, 7> colours{"#0072b2", "#d55e00", "#009e73", "#cc79a7",
                                                  "#e69f00", "#56b4e9", "#000000"};

// Maps values to pixels, with round numbers at the ticks.
class axis {
public:
    axis(double least, double most, bool logarithmic, double from, double to)
        : logarithmic_(logarithmic), from_(from), to_(to) {
        if (least > most) {
            least = most = logarithmic ? 1 : 0;
        }
        low_ = scaled(least);
        high_ = scaled(most);
        if (logarithmic && high_ - low_ < 1e-9) {
            low_ -= 0.01;
        } else if (high_ - low_ <= std::abs(high_) * 1e-9) {
            high_ = low_ + std::max(1.0, std::abs(low_) / 100);
        }
        const double rough = (high_ - low_) / (std::abs(to - from) > 400 ? 10 : 5);
        const double power = std::pow(10, std::floor(std::log10(rough)));
        step_ = power * (rough <= power ? 1 : rough <= 2 * power ? 2 : rough <= 5 * power ? 5 : 10);
        step_ = logarithmic ? std::max(step_, 1.0) : step_;
        low_ = std::floor(low_ / step_ + 1e-9) * step_;
        high_ = std::max(std::ceil(high_ / step_ - 1e-9) * step_, low_ + step_);
    }

    // For places in a list, each in the middle of an equal part.
    axis(size_t places, double from, double to)
        : logarithmic_(false), from_(from), to_(to), low_(-0.5), high_(static_cast<double>(places) - 0.5) {}

    double pixel(double value) const {
        return from_ + (to_ - from_) * std::clamp((scaled(value) - low_) / (high_ - low_), 0.0, 1.0);
    }

    std::vector<double> ticks() const {
        std::vector<double> values;
        for (int i = 0; low_ + i * step_ < high_ + step_ / 2; ++i) {
            const double tick = std::round(low_ / step_ + i) * step_;
            values.push_back(logarithmic_ ? std::pow(10, tick) : tick);
        }
        return values;
    }

private:
    double scaled(double value) const { return logarithmic_ ? std::log10(std::max(value, 1e-300)) : value; }

    bool logarithmic_;
    double from_;
    double to_;
    double low_;
    double high_;
    double step_ = 1;
};

bool drawable(const point& each) {
    return std::isfinite(each.x) && std::isfinite(each.y);
}

std::pair<axis, axis> axes_of(const plot& drawing) {
    point least{HUGE_VAL, drawing.logarithmic ? HUGE_VAL : 0};
    point most{-HUGE_VAL, -HUGE_VAL};
    for (const series& line : drawing.lines) {
        for (const point& each : line.points) {
            if (std::isfinite(each.x) && (!drawing.x_logarithmic || each.x > 0)) {
                least.x = std::min(least.x, each.x);
            }
            if (drawable(each)) {
                if (!drawing.logarithmic || each.y > 0) {
                    least.y = std::min(least.y, each.y);
                }
                most = {std::max(most.x, each.x), std::max(most.y, each.y + each.margin)};
            }
        }
    }
    return {drawing.x_names.empty()
                ? axis(least.x, drawing.x_max.value_or(most.x), drawing.x_logarithmic, left, right)
                : axis(drawing.x_names.size(), left, right),
            axis(least.y, drawing.y_max.value_or(most.y), drawing.logarithmic, bottom, top)};
}

std::string tick_label(double value) {
    for (const auto& [size, suffix] : {std::pair{1e9, "G"}, {1e6, "M"}, {1e3, "k"}}) {
        if (std::abs(value) >= size * (size == 1e3 ? 10 : 1)) {
            return fmt::format("{:.6g}{}", value / size, suffix);
        }
    }
    return fmt::format("{:.7g}", value);
}

// In pixels. Of the points in one column of pixels, a line needs only the highest and the lowest.
std::vector<point> visible_points(const series& line, const axis& x, const axis& y) {
    std::vector<point> kept;
    size_t column_start = 0;
    for (const point& each : line.points) {
        if (!drawable(each)) {
            kept.push_back({0, NAN});
            column_start = kept.size();
            continue;
        }
        const point next{x.pixel(each.x), y.pixel(each.y)};
        if (column_start < kept.size() && std::floor(kept[column_start].x) != std::floor(next.x)) {
            column_start = kept.size();
        }
        const std::span column = std::span(kept).subspan(column_start);
        if (line.drawn_as == style::dots) {
            if (std::ranges::none_of(column,
                                     [&](const point& old) { return std::abs(old.y - next.y) < 1; })) {
                kept.push_back(next);
            }
        } else if (column.size() < 3) {
            kept.push_back(next);
        } else {
            // The two extremes in their order, then the latest, from which the line goes on.
            const auto [low, high] = std::ranges::minmax_element(column, {}, &point::y);
            const std::array thinned{*std::min(low, high), *std::max(low, high), next};
            std::ranges::copy(thinned, column.begin());
        }
    }
    return kept;
}

// When the colours run out, they are used again with dashes.
std::string stroke_of(size_t index) {
    constexpr std::array<std::string_view, 3> dashes{"", R"( stroke-dasharray="6 5")",
                                                     R"( stroke-dasharray="1 5")"};
    return fmt::format(R"(stroke="{}"{})", colours[index % colours.size()],
                       dashes[index / colours.size() % dashes.size()]);
}

std::string error_bars_of(const series& line, std::string_view colour, const axis& x, const axis& y) {
    std::string path;
    for (const point& each : line.points) {
        if (drawable(each) && each.margin > 0) {
            path += fmt::format("M{:.1f} {:.1f}h8h-4V{:.1f}h-4h8", x.pixel(each.x) - 4,
                                y.pixel(each.y + each.margin), y.pixel(each.y - each.margin));
        }
    }
    return path.empty() ? "" : fmt::format("<path d=\"{}\" fill=\"none\" stroke=\"{}\"/>\n", path, colour);
}

std::string path_of(const series& line, std::string_view stroke, const axis& x, const axis& y) {
    std::string path;
    bool pen_down = false;
    for (const point& each : visible_points(line, x, y)) {
        if (std::isnan(each.y)) {
            pen_down = false;
        } else if (!pen_down) {
            path += fmt::format("M{:.1f} {:.1f}h0", each.x, each.y);
            pen_down = line.drawn_as != style::dots;
        } else {
            path += line.drawn_as == style::steps ? fmt::format("H{:.1f}V{:.1f}", each.x, each.y)
                                                  : fmt::format("L{:.1f} {:.1f}", each.x, each.y);
        }
    }
    return fmt::format(R"(<path d="{}" fill="none" {} stroke-width="{}" stroke-linecap="round" )"
                       R"(stroke-linejoin="round"><title>{}</title></path>)"
                       "\n",
                       path, stroke, line.drawn_as == style::dots ? 4 : 1.4, escaped(line.name));
}

std::string label_at(double x, double y, std::string_view anchor, std::string_view text) {
    return fmt::format("<text x=\"{:.0f}\" y=\"{:.0f}\" text-anchor=\"{}\">{}</text>\n", x, y, anchor,
                       escaped(text));
}

std::string grid_of(const axis& x, const axis& y, const std::vector<std::string>& x_names) {
    std::string lines;
    std::string labels;
    double free_from = 0;  // names that would overlap are left out
    for (size_t place = 0; place < x_names.size(); ++place) {
        const double middle = x.pixel(static_cast<double>(place));
        const double half = letter_width * static_cast<double>(x_names[place].size() + 1) / 2;
        if (middle - half >= free_from) {
            lines += fmt::format("M{:.1f} {}V{}", middle, top, bottom);
            labels += label_at(middle, bottom + 16, "middle", x_names[place]);
            free_from = middle + half;
        }
    }
    for (const double tick : x_names.empty() ? x.ticks() : std::vector<double>{}) {
        lines += fmt::format("M{:.1f} {}V{}", x.pixel(tick), top, bottom);
        labels += label_at(x.pixel(tick), bottom + 16, "middle", tick_label(tick));
    }
    for (const double tick : y.ticks()) {
        lines += fmt::format("M{} {:.1f}H{}", left, y.pixel(tick), right);
        labels += label_at(left - 7, y.pixel(tick) + 4, "end", tick_label(tick));
    }
    return fmt::format("<path d=\"{}\" stroke=\"#dde1e6\"/>\n{}", lines, labels);
}

}  // namespace

std::string svg_of(const plot& drawing) {
    const auto [x, y] = axes_of(drawing);
    std::string body =
        grid_of(x, y, drawing.x_names) + label_at((left + right) / 2, bottom + 33, "middle", drawing.x_label);
    point key{left, legend_top};
    for (size_t i = 0; i < drawing.lines.size(); ++i) {
        const series& line = drawing.lines[i];
        const std::string_view colour = colours[i % colours.size()];
        body += path_of(line, stroke_of(i), x, y) + error_bars_of(line, colour, x, y);
        if (line.drawn_as == style::line && (line.points.size() == 1 || !drawing.x_names.empty())) {
            body += path_of({line.name, line.points, style::dots}, stroke_of(i % colours.size()), x, y);
        }
        if (i < most_named && !line.name.empty()) {
            const double length = 40 + letter_width * static_cast<double>(line.name.size());
            if (key.x > left && key.x + length > right) {
                key = {left, key.y + legend_row};
            }
            body += fmt::format(R"(<path d="M{:.0f} {}h16" {} stroke-width="3"/>)", key.x, key.y - 4,
                                stroke_of(i));
            body += label_at(key.x + 21, key.y, "start", line.name);
            key.x += length;
        }
    }
    const std::string title =
        escaped(drawing.unit.empty() ? drawing.title : drawing.title + " (" + drawing.unit + ")");
    return fmt::format(
        R"(<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {} {}" role="img" aria-label="{}" )"
        R"(font-family="system-ui, sans-serif" font-size="12" fill="#3d444d">)"
        R"(<rect width="100%" height="100%" fill="#fff"/>)"
        R"(<text x="{}" y="20" font-size="14" font-weight="600">{}</text>)"
        "\n{}</svg>\n",
        width, key.y + 10, title, left, title, body);
}

}  // namespace aceline::report
