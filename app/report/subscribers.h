// The cells of a circuit or node, which `subscribers` and `top` share.
#pragma once

#include "app/report/reply.h"
#include "base/columns.h"

namespace aceline::report {

// Of a line of the reply.
inline bool is_node(std::string_view entry) {
    return entry.starts_with(R"({"kind":"node")");
}

inline std::string label_of(const reply& entry, bool as_tree) {
    return std::string(as_tree ? 2 * entry.value("depth", size_t{0}) : 0, ' ') + text_at(entry, "id");
}

inline std::string parent_of(const reply& entry) {
    return entry.contains("port")         ? "port " + text_at(entry, "port")
           : entry.at("parent").is_null() ? "-"
                                          : text_at(entry, "parent");
}

inline std::string round_trip_of(const reply& entry) {
    return entry.at("rtt_seconds") == 0 ? "-" : short_time(entry.at("rtt_seconds"));
}

// Without a round trip, no TCP has been seen either.
inline std::string loss_of(const reply& entry) {
    const double share = entry.at("retransmitted_share");
    return share == 0 && entry.at("rtt_seconds") == 0 ? "-" : fmt::format("{:.1f}%", 100 * share);
}

inline std::string limit_of(const reply& half) {
    const char* mark = half.at("overridden") ? "*" : half.value("follows_link", false) ? "~" : "";
    return mark + (half.at("limit_bps") == 0 ? "none" : short_number(half.at("limit_bps")));
}

inline std::string delay_of(const reply& half) {
    return half.at("delay_p99_seconds") == 0 ? "0" : short_time(half.at("delay_p99_seconds"));
}

inline std::string unmatched_line(const reply& traffic) {
    const auto figure = [&](const char* path) { return short_number(number_at(traffic, path)); };
    return fmt::format("of no circuit: down {}bit/s, up {}bit/s; {}B and {}B in all",
                       figure("/down/rate_bps"), figure("/up/rate_bps"), figure("/down/bytes"),
                       figure("/up/bytes"));
}

}  // namespace aceline::report
