// What a run found, and the forms in which it is printed.
#pragma once

#include "app/conform/rule.h"

namespace aceline::conform {

enum class result : uint8_t { pass, fail, untested };
inline constexpr std::array<std::string_view, 3> result_names{"pass", "fail", "untested"};

struct logged_frame {
    uint64_t number = 0;  // in the capture file, from 1
    duration time{};      // since the first frame of its connection
    conform::side side = side::client;
    bool sent = false;
    std::string text;
};

struct verdict {
    conform::result result = result::untested;
    std::string reason;
    std::vector<logged_frame> frames;
};

struct rule_finding {
    const conform::rule* rule = nullptr;
    conform::verdict verdict;
};

struct findings {
    role tested = role::server;
    std::string peer;
    std::vector<rule_finding> rules;
    std::vector<std::string> problems;  // why the run could not be completed
    uint64_t frames_sent = 0;
    duration elapsed{};

    size_t count(result wanted) const;
    size_t failed_musts() const;
};

// With `verbose`, the frames of each failed rule too.
std::string to_text(const findings& found, bool verbose);
std::string to_json(const findings& found);
std::string to_html(const findings& found);

struct rule_list {
    role tested;
    std::vector<rule> rules;
};
// Each rule once, with the roles that it applies to.
std::string list_rules(const std::vector<rule_list>& lists, bool as_json);

}  // namespace aceline::conform
