#include "app/conform/findings.h"

#include <fmt/format.h>

#include <algorithm>
#include <nlohmann/json.hpp>

#include "app/report/page.h"

namespace aceline::conform {
namespace {

std::string name_of(result outcome) {
    return std::string(result_names[static_cast<size_t>(outcome)]);
}

std::string name_of(level strength) {
    return std::string(level_names[static_cast<size_t>(strength)]);
}

std::string document_of(const rule& each) {
    return each.group == "accecn" || each.group == "time-wait" ? "RFC 9768"
           : each.group == "ecn++"                             ? "draft-ietf-tcpm-generalized-ecn-15"
           : each.group == "sce"                               ? "draft-morton-tsvwg-sce"
                                                               : each.group;
}

nlohmann::ordered_json json_of(const rule& each) {
    return {{"id", each.id},           {"group", each.group},          {"document", document_of(each)},
            {"section", each.section}, {"level", name_of(each.level)}, {"statement", each.statement}};
}

// A user's rule file need not be UTF-8.
std::string dumped(const nlohmann::ordered_json& document) {
    return document.dump(2, ' ', false, nlohmann::ordered_json::error_handler_t::replace) + "\n";
}

std::string frame_lines(const findings& found, const verdict& judged, std::string_view indent) {
    std::string text;
    for (const logged_frame& frame : judged.frames) {
        const std::string_view end = found.tested != role::path   ? "tester"
                                     : frame.side == side::client ? "client"
                                                                  : "server";
        text += fmt::format("{}frame {:<5} {:8.1f} ms  {} {} {}\n", indent, frame.number,
                            to_seconds(frame.time) * 1e3, end, frame.sent ? "sent" : "got ", frame.text);
    }
    return text;
}

std::string summary_of(const findings& found) {
    return fmt::format("{} {}: {} passed, {} failed ({} MUST), {} untested; {} frames sent in {:.1f} s",
                       role_names[static_cast<size_t>(found.tested)], found.peer, found.count(result::pass),
                       found.count(result::fail), found.failed_musts(), found.count(result::untested),
                       found.frames_sent, to_seconds(found.elapsed));
}

}  // namespace

size_t findings::count(result wanted) const {
    return std::ranges::count(rules, wanted, [](const rule_finding& each) { return each.verdict.result; });
}

size_t findings::failed_musts() const {
    return std::ranges::count_if(rules, [](const rule_finding& each) {
        return each.verdict.result == result::fail && each.rule->level == level::must;
    });
}

std::string to_text(const findings& found, bool verbose) {
    constexpr std::string_view row = "{:<9} {:<7} {:<7} {:<10} {}\n";
    constexpr std::string_view indent = "          ";
    std::string text = fmt::format(row, "RESULT", "LEVEL", "GROUP", "SECTION", "RULE");
    for (const auto& [each, judged] : found.rules) {
        text += fmt::format(row, name_of(judged.result), name_of(each->level), each->group, each->section,
                            each->id);
        if (judged.result == result::fail) {
            text += fmt::format("{}{}\n", indent, each->statement);
        }
        if (judged.result != result::pass) {
            text += fmt::format("{}{}\n", indent, judged.reason);
            text += verbose ? frame_lines(found, judged, indent) : "";
        }
    }
    text += "\n" + summary_of(found) + "\n";
    for (const std::string& problem : found.problems) {
        text += "problem: " + problem + "\n";
    }
    return text;
}

std::string to_json(const findings& found) {
    using json = nlohmann::ordered_json;
    json rules = json::array();
    for (const auto& [each, judged] : found.rules) {
        json frames = json::array();
        for (const logged_frame& frame : judged.frames) {
            frames.push_back(frame.number);
        }
        json entry = json_of(*each);
        entry["result"] = name_of(judged.result);
        entry["reason"] = judged.reason;
        entry["evidence"] = judged.reason + "\n" + frame_lines(found, judged, "");
        entry["frames"] = frames;
        rules.push_back(entry);
    }
    const json document = {{"role", role_names[static_cast<size_t>(found.tested)]},
                           {"peer", found.peer},
                           {"rules", rules},
                           {"summary",
                            {{"pass", found.count(result::pass)},
                             {"fail", found.count(result::fail)},
                             {"untested", found.count(result::untested)},
                             {"failed_musts", found.failed_musts()},
                             {"frames_sent", found.frames_sent},
                             {"seconds", to_seconds(found.elapsed)}}},
                           {"problems", found.problems}};
    return dumped(document);
}

std::string to_html(const findings& found) {
    aceline::report::page page("AccECN conformance of " + found.peer);
    page.paragraph(summary_of(found));
    for (const std::string& problem : found.problems) {
        page.paragraph("Problem: " + problem);
    }
    aceline::report::table overview{{"Rule", "Group", "Section", "Level", "Result"}};
    for (const auto& [each, judged] : found.rules) {
        overview.rows.push_back(
            {each->id, each->group, each->section, name_of(each->level), name_of(judged.result)});
    }
    page.add(overview);
    for (const result shown : {result::fail, result::untested, result::pass}) {
        for (const auto& [each, judged] : found.rules) {
            if (judged.result == shown) {
                page.heading(name_of(shown) + ": " + each->id)
                    .paragraph(fmt::format("{}, section {}, {}: {}", document_of(*each), each->section,
                                           name_of(each->level), each->statement))
                    .paragraph(judged.reason)
                    .preformatted(frame_lines(found, judged, ""));
            }
        }
    }
    return page.html();
}

std::string list_rules(const std::vector<rule_list>& lists, bool as_json) {
    std::vector<std::pair<const rule*, std::vector<std::string>>> merged;
    for (const auto& [tested, rules] : lists) {
        for (const rule& each : rules) {
            if (each.level == level::premise) {
                continue;
            }
            auto known =
                std::ranges::find(merged, each.id, [](const auto& entry) { return entry.first->id; });
            known = known != merged.end() ? known : merged.insert(known, {&each, {}});
            known->second.emplace_back(role_names[static_cast<size_t>(tested)]);
        }
    }
    std::string text;
    nlohmann::ordered_json entries = nlohmann::ordered_json::array();
    for (const auto& [each, roles] : merged) {
        text += fmt::format("{} ({} {}, {}; {})\n    {}\n", each->id, each->group, each->section,
                            name_of(each->level), fmt::join(roles, ", "), each->statement);
        entries.push_back(json_of(*each));
        entries.back()["roles"] = roles;
    }
    return as_json ? dumped({{"rules", entries}}) : text;
}

}  // namespace aceline::conform
