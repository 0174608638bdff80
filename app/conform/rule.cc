#include "app/conform/rule.h"

#include <fmt/format.h>
#include <fnmatch.h>

#include <algorithm>
#include <map>
#include <ranges>
#include <set>

#include "app/conform/parse_step.h"
#include "base/error.h"

namespace aceline::conform {
namespace {

constexpr size_t most_lines_expanded = 20'000;
constexpr int deepest_macro = 4;

struct source_line {
    size_t number;
    std::string_view text;
};
using source_block = std::vector<source_line>;

std::string joined(std::span<const std::string_view> words) {
    return fmt::format("{}", fmt::join(words, " "));
}

// Replaces $1 to $9 with one argument, and $* with all.
std::string substituted(std::string_view text, std::span<const std::string_view> arguments) {
    std::string made;
    for (size_t i = 0; i < text.size(); ++i) {
        if (text[i] != '$') {
            made += text[i];
        } else if (const std::string_view name = text.substr(++i, 1); name == "*") {
            made += joined(arguments);
        } else if (const uint32_t position = number_in(name, 1, 9); position <= arguments.size()) {
            made += arguments[position - 1];
        } else {
            throw script_error(fmt::format("there is no argument for ${}", position));
        }
    }
    return made;
}

class rule_parser {
public:
    explicit rule_parser(role tested) : tested_(tested) {}

    // A block is a line at the margin and the indented lines under it.
    std::vector<rule> parse(std::string_view text) {
        source_block block;
        for (size_t start = 0, number = 1; start < text.size(); ++number) {
            const size_t end = std::min(text.find('\n', start), text.size());
            const std::string_view line = text.substr(start, end - start);
            start = end + 1;
            if (const auto words = split(line); words.empty() || words[0].starts_with('#')) {
                continue;
            }
            if (line[0] != ' ' && line[0] != '\t' && !block.empty()) {
                read_block(std::exchange(block, {}));
            }
            block.push_back({number, line});
        }
        if (!block.empty()) {
            read_block(block);
        }
        return std::move(rules_);
    }

    size_t line() const { return line_; }

private:
    void read_block(const source_block& block) {
        line_ = block[0].number;
        const std::vector<std::string_view> words = split(block[0].text);
        const bool is_setting = words.size() == 2 && block.size() == 1;
        if (is_setting && words[0] == "version") {
            if (words[1] != "1") {
                throw script_error("this program reads only version 1");
            }
            versioned_ = true;
        } else if (!versioned_) {
            throw script_error("the first line must be: version 1");
        } else if (is_setting && words[0] == "group") {
            group_ = words[1];
        } else if (words[0] == "define" && words.size() == 2) {
            macros_[words[1]] = {block.begin() + 1, block.end()};
        } else if (words[0] == "rule" && words.size() >= 5) {
            read_rule(words, std::span(block).subspan(1));
        } else {
            throw script_error("expected: group NAME, define NAME, or rule ID SECTION LEVEL ROLE...");
        }
    }

    void read_rule(std::span<const std::string_view> heading, std::span<const source_line> body) {
        const size_t first_line = line_;
        rule made{.id = std::string(heading[1]),
                  .group = group_,
                  .section = std::string(heading[2]),
                  .level = static_cast<level>(index_in(level_names, heading[3]))};
        bool applies = false;
        for (const std::string_view name : heading.subspan(4)) {
            applies = static_cast<role>(index_in(role_names, name)) == tested_ || applies;
        }
        if (!applies) {
            return;
        }
        if (knows(made.id)) {
            throw script_error(fmt::format("there is already a rule {}", made.id));
        }
        std::string cases;
        source_block steps;
        for (const source_line& each : body) {
            line_ = each.number;
            const std::vector<std::string_view> words = split(each.text);
            const std::string rest = joined(std::span(words).subspan(1));
            if (words[0] == "says") {
                made.statement += (made.statement.empty() ? "" : " ") + rest;
            } else if (words[0] == "cases") {
                cases += rest + ",";
            } else if (words[0] != "after") {
                steps.push_back(each);
            } else if (knows(rest) && made.after.empty()) {
                made.after = rest;
            } else {
                throw script_error("after: name one earlier rule of the same role");
            }
        }
        for (const std::string_view each : split(cases.empty() ? std::string_view(" ") : cases, ",")) {
            const std::vector<std::string_view> arguments = split(each);
            script& added = made.cases.emplace_back(script{joined(arguments)});
            expand(steps, arguments, added.steps, 0);
            line_ = first_line;
            if (std::ranges::count(added.steps, verb::expect, &step::verb) == 0) {
                throw script_error(fmt::format("{} expects nothing", made.id));
            }
        }
        if (made.cases.empty()) {
            throw script_error("cases: the list is empty");
        }
        rules_.push_back(std::move(made));
    }

    void expand(std::span<const source_line> lines, std::span<const std::string_view> arguments,
                std::vector<step>& steps, int depth) {
        for (const source_line& each : lines) {
            line_ = each.number;
            const std::string text = substituted(each.text, arguments);
            const size_t comment = std::min(text.find('#'), text.size());
            const std::vector<std::string_view> all_words = split(std::string_view(text).substr(0, comment));
            std::span<const std::string_view> words = all_words;
            uint32_t times = 1;
            if (words.size() > 2 && words[0] == "repeat") {
                times = number_in(words[1], 1, 1000);
                words = words.subspan(2);
            }
            side actor = tested_ == role::client ? side::server : side::client;
            if (words.size() > 1 && (words[0] == "client:" || words[0] == "server:")) {
                const side named = words[0] == "client:" ? side::client : side::server;
                times = named == actor || tested_ == role::path ? times : 0;
                actor = named;
                words = words.subspan(1);
            }
            for (const auto macro = macros_.find(words.empty() ? "" : words[0]); times != 0; --times) {
                if (++lines_expanded_ > most_lines_expanded || depth > deepest_macro) {
                    throw script_error("the rules expand to too many steps, or a macro uses itself");
                }
                if (macro != macros_.end()) {
                    expand(macro->second, words.subspan(1), steps, depth + 1);
                } else {
                    step& added = steps.emplace_back(parse_step(words));
                    added.side = actor;
                    added.explanation = joined(split(std::string_view(text).substr(comment), "# \t\r"));
                }
            }
        }
    }

    bool knows(const std::string& id) const { return std::ranges::count(rules_, id, &rule::id) != 0; }

    role tested_;
    size_t line_ = 1;
    size_t lines_expanded_ = 0;
    bool versioned_ = false;
    std::string group_ = "accecn";
    std::map<std::string_view, source_block> macros_;
    std::vector<rule> rules_;
};

}  // namespace

std::vector<rule> parse_rules(std::string_view file, std::string_view text, role tested) {
    rule_parser parser(tested);
    try {
        return parser.parse(text);
    } catch (const script_error& error) {
        throw input_error(fmt::format("{}:{}: {}", file, parser.line(), error.what()));
    }
}

std::vector<rule> select_rules(const std::vector<rule>& all, const std::vector<std::string>& groups,
                               const std::vector<std::string>& patterns) {
    std::set<std::string> wanted;
    for (const std::string& name : patterns.empty() ? groups : patterns) {
        bool found = false;
        for (const rule& each : all) {
            if (patterns.empty() ? name == "all" || name == each.group
                                 : fnmatch(name.c_str(), each.id.c_str(), 0) == 0) {
                wanted.insert(each.id);
                found = true;
            }
        }
        if (!found) {
            throw input_error(fmt::format("{} {}: no such rule applies to this role; see --list",
                                          patterns.empty() ? "--group" : "--rule", name));
        }
    }
    for (const rule& each : std::views::reverse(all)) {
        if (wanted.contains(each.id)) {
            wanted.insert(each.after);
        }
    }
    std::vector<rule> chosen;
    std::ranges::copy_if(all, std::back_inserter(chosen),
                         [&](const rule& each) { return wanted.contains(each.id); });
    return chosen;
}

}  // namespace aceline::conform
