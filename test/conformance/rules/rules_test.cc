// The rules of app/conform/rules, in every role. Our stack keeps each one, and a peer with the matching
// defect fails it, so none is a check that cannot fail.
#include <gtest/gtest.h>

#include "test/conformance/rules/defects.h"

namespace aceline::conform {
namespace {

std::string report_on(const run_record& run, const std::string& id) {
    std::string text = run[id].reason + "\n";
    for (const logged_frame& frame : run[id].frames) {
        text += std::to_string(frame.number) + (frame.sent ? " sent " : " got  ") + frame.text + "\n";
    }
    return text;
}

struct rule_in_role {
    role tested;
    std::string id;
    std::string group;

    friend std::ostream& operator<<(std::ostream& out, const rule_in_role& each) { return out << each.id; }
};

std::vector<rule_in_role> every_rule() {
    std::vector<rule_in_role> all;
    for (const role tested : {role::server, role::client, role::path}) {
        for (const rule& each : built_in_rules(tested)) {
            if (each.level != level::premise) {
                all.push_back({tested, each.id, each.group});
            }
        }
    }
    return all;
}

class shared_rule : public testing::TestWithParam<rule_in_role> {
protected:
    static run_record run_with(const tampering& tamper) {
        return run_rules({.tested = GetParam().tested,
                          .patterns = {GetParam().id},
                          .profile = profile_for(GetParam().group),
                          .listener = GetParam().group == "time-wait" ? service::terminate_kind::http
                                                                      : service::terminate_kind::echo,
                          .tamper = tamper});
    }
};

TEST_P(shared_rule, is_kept_by_aceline) {
    const run_record run = run_with(nullptr);
    EXPECT_TRUE(run[GetParam().id].result == result::pass) << report_on(run, GetParam().id);
}

TEST_P(shared_rule, is_failed_by_a_broken_peer) {
    const tampering defect = defect_against(GetParam().id);
    ASSERT_TRUE(defect) << "defects.cc has no defect for this rule";
    const run_record run = run_with(defect);
    EXPECT_TRUE(run[GetParam().id].result == result::fail) << report_on(run, GetParam().id);
}

INSTANTIATE_TEST_SUITE_P(, shared_rule, testing::ValuesIn(every_rule()), [](const auto& case_info) {
    std::string name =
        std::string(role_names[static_cast<size_t>(case_info.param.tested)]) + "_" + case_info.param.id;
    std::ranges::replace(name, '-', '_');
    return name;
});

}  // namespace
}  // namespace aceline::conform
