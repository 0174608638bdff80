// Helps to turn the appliance's JSON replies into lines for people.
#pragma once

#include <fmt/format.h>

#include <nlohmann/json.hpp>

#include "app/report/text.h"

namespace aceline::report {

using reply = nlohmann::ordered_json;
using lines = std::vector<std::string>;

inline std::string text_at(const reply& object, const char* key) {
    return object.at(key).is_string() ? object.at(key).get<std::string>() : object.at(key).dump();
}

// 0 if there is no such counter.
inline double number_at(const reply& object, const std::string& path) {
    return object.value(reply::json_pointer(path), 0.0);
}

inline void add_section(lines& view, const lines& section) {
    view.emplace_back();
    view.insert(view.end(), section.begin(), section.end());
}

inline std::string headline(const reply& stats) {
    return fmt::format("aceline {}  {}  up {}  flows {}{}", text_at(stats, "version"),
                       text_at(stats, "state"), short_time(stats.at("uptime_seconds")),
                       text_at(stats, "flows"), stats.at("last_reload_failed") ? "  last reload failed" : "");
}

inline std::string rate_limit(const reply& egress) {
    const double rate = egress.at("rate_bits_per_second");
    return rate == 0 ? "none" : short_number(rate) + "bit";
}

}  // namespace aceline::report
