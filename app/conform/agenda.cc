#include "app/conform/agenda.h"

#include <fmt/format.h>

#include <algorithm>

namespace aceline::conform {
namespace {

constexpr size_t most_attempts = 3;

// One failing case fails a rule, and it passes only if every case does.
int severity_of(result outcome) {
    return outcome == result::fail ? 2 : outcome == result::untested ? 1 : 0;
}

}  // namespace

agenda::agenda(const std::vector<rule>& rules) : rules_(rules) {
    for (const rule& each : rules) {
        for (const script& one_case : each.cases) {
            items_.push_back({&each, &one_case});
        }
    }
}

agenda::item* agenda::take(attempt kind) {
    for (item& each : items_) {
        if (!each.settled && !each.running && each.attempts.empty() == (kind == attempt::first) &&
            (each.rule->after.empty() || result_of(each.rule->after) == result::pass)) {
            each.running = true;
            return &each;
        }
    }
    return nullptr;
}

void agenda::record(item& tried, verdict outcome) {
    tried.running = false;
    tried.attempts.push_back(outcome);
    const size_t attempts = tried.attempts.size();
    const auto agreeing =
        static_cast<size_t>(std::ranges::count(tried.attempts, outcome.result, &verdict::result));
    if (agreeing == 2 || (attempts == 1 && outcome.result == result::pass)) {
        outcome.reason += agreeing < attempts ? " (in two of three attempts)" : "";
        tried.settled = std::move(outcome);
    } else if (attempts == most_attempts) {
        tried.settled = {result::untested,
                         "three attempts gave three results; in the last, " + outcome.reason,
                         std::move(outcome.frames)};
    }
    settle_dependants();
}

// A rule comes after the one that it depends on, so one pass is enough.
void agenda::settle_dependants() {
    for (item& each : items_) {
        if (!each.settled && !each.rule->after.empty() &&
            result_of(each.rule->after).value_or(result::pass) != result::pass) {
            const rule& first = *std::ranges::find(rules_, each.rule->after, &rule::id);
            each.settled = {result::untested,
                            first.level == level::premise
                                ? "it can be judged only if this holds: " + first.statement
                                : fmt::format("it can be judged only if {} passes", first.id)};
        }
    }
}

void agenda::give_up(const std::string& reason) {
    for (item& each : items_) {
        if (!each.settled) {
            each.settled = {result::untested, reason};
        }
    }
}

std::optional<result> agenda::result_of(std::string_view id) const {
    result worst = result::pass;
    for (const item& each : items_) {
        if (each.rule->id != id) {
            continue;
        }
        if (!each.settled) {
            return std::nullopt;
        }
        worst = std::ranges::max(worst, each.settled->result, {}, severity_of);
    }
    return worst;
}

bool agenda::done() const {
    return std::ranges::all_of(items_, [](const item& each) { return each.settled.has_value(); });
}

progress agenda::so_far() const {
    progress made;
    for (const rule& each : rules_) {
        made.rules += each.level != level::premise ? 1 : 0;
        made.settled += each.level != level::premise && result_of(each.id) ? 1 : 0;
    }
    return made;
}

std::vector<rule_finding> agenda::results() const {
    std::vector<rule_finding> found;
    for (const item& each : items_) {
        if (each.rule->level == level::premise) {
            continue;
        }
        verdict judged = each.settled.value_or(verdict{result::untested, "it was not run"});
        if (each.rule->cases.size() > 1 && !each.attempts.empty()) {
            judged.reason = judged.result == result::pass
                                ? fmt::format("all {} cases pass; in the first, {}", each.rule->cases.size(),
                                              judged.reason)
                                : fmt::format("case \"{}\": {}", each.script->arguments, judged.reason);
        }
        if (found.empty() || found.back().rule != each.rule) {
            found.push_back({each.rule, std::move(judged)});
            continue;
        }
        verdict& worst = found.back().verdict;
        if (severity_of(judged.result) > severity_of(worst.result)) {
            worst = std::move(judged);
        } else if (judged.result == result::pass && worst.result == result::pass) {
            worst.frames.insert(worst.frames.end(), judged.frames.begin(), judged.frames.end());
        }
    }
    return found;
}

}  // namespace aceline::conform
