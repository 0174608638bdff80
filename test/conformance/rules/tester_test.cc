// Whole runs of the tester: what it says when it cannot test, its limits, and its rule files.
#include <gmock/gmock.h>

#include "base/error.h"
#include "test/conformance/rules/rig.h"

namespace aceline::conform {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;

void expect_all_pass(const run_record& run) {
    EXPECT_EQ(run.found.count(result::pass), run.found.rules.size()) << to_text(run.found, false);
    EXPECT_THAT(run.found.problems, IsEmpty());
}

TEST(conform_run, has_over_fifty_rules_for_each_role) {
    for (const role tested : {role::server, role::client}) {
        const run_record run = run_rules({.tested = tested});
        expect_all_pass(run);
        EXPECT_GE(run.found.rules.size(), 50U);
    }
}

TEST(conform_run, ends_in_time_over_ipv6_and_a_round_trip_of_80_ms) {
    expect_all_pass(run_rules(
        {.with_long_rule = true, .ipv6 = true, .to_peer = {.delay = 40ms}, .from_peer = {.delay = 40ms}}));
}

TEST(conform_run, an_http_server_shows_as_much_as_an_echo_server) {
    expect_all_pass(
        run_rules({.listener = service::terminate_kind::http, .tester = {.http_path = "/100000"}}));
}

TEST(conform_run, a_silent_application_leaves_the_senders_rules_untested) {
    const run_record run = run_rules({.listener = service::terminate_kind::discard});
    EXPECT_EQ(run.found.count(result::fail), 0U) << to_text(run.found, false);
    EXPECT_TRUE(run["counts-ce-data"].result == result::pass);
    for (const char* id : {"sets-ect", "no-ect-without-ecn", "zero-third-ack-stops-ect", "responds-to-ce"}) {
        EXPECT_TRUE(run[id].result == result::untested) << id;
    }
}

TEST(conform_run, a_peer_without_accecn_fails_one_rule_and_passes_none_that_need_it) {
    tcp::profile classic;
    classic.ecn.feedback = ecn::mode::classic;
    const run_record run = run_rules({.profile = classic});
    EXPECT_TRUE(run["server-agrees"].result == result::fail);
    EXPECT_EQ(run.found.count(result::fail), 1U) << to_text(run.found, false);
    EXPECT_TRUE(run["two-marked-acks-trigger-nothing"].result == result::untested);
    EXPECT_THAT(run["ace-wraps"].reason, HasSubstr("did not agree to AccECN"));
}

TEST(conform_run, a_peer_without_the_option_breaks_no_must) {
    tcp::profile plain;
    plain.ecn.accecn_option = false;
    const run_record run = run_rules({.profile = plain});
    EXPECT_EQ(run.found.failed_musts(), 0U) << to_text(run.found, false);
    EXPECT_TRUE(run["sends-option"].result == result::fail);
    EXPECT_TRUE(run["counts-ce-bytes"].result == result::untested);
}

TEST(conform_run, one_lost_segment_fails_no_rule) {
    const auto dropped = std::make_shared<bool>(false);
    const run_record run =
        run_rules({.patterns = {"counts-ce-data"}, .tamper = [=](emulated::frame& frame, bool) {
                       return frame.has_data() && !std::exchange(*dropped, true) ? emulated::fate::drop
                                                                                 : emulated::fate::pass;
                   }});
    expect_all_pass(run);
    EXPECT_THAT(run["counts-ce-data"].reason, HasSubstr("two of three attempts"));
}

TEST(conform_run, evidence_numbers_the_frames_of_the_capture) {
    const run_record run = run_rules({.patterns = {"counts-ce-*"}});
    ASSERT_THAT(run["counts-ce-fin"].frames, testing::Not(IsEmpty()));
    for (const logged_frame& logged : run["counts-ce-fin"].frames) {
        const std::vector<uint8_t>& frame = run.frames.at(logged.number - 1);
        const addressed_segment seen = segment_in(frame, wire::parse_frame(frame)).value();
        EXPECT_EQ(seen.segment.has(wire::tcp_flag::fin), logged.text.starts_with("FIN"));
        EXPECT_EQ(seen.route.local.port == settings{}.server_port, logged.sent);
    }
}

TEST(conform_run, says_why_it_could_not_begin) {
    const auto problem_of = [](const rig_options& options) {
        const run_record run = run_rules(options);
        EXPECT_EQ(run.found.count(result::untested), run.found.rules.size());
        EXPECT_LE(run.found.frames_sent, 6U);
        return run.found.problems;
    };
    EXPECT_THAT(problem_of({.tester = {.target = {.port = 9}}}), ElementsAre(HasSubstr("refused")));
    EXPECT_THAT(problem_of({.to_peer = {.down = true}, .from_peer = {.down = true}}),
                ElementsAre(HasSubstr("ARP")));
    const tampering drop_all = [](emulated::frame&, bool) { return emulated::fate::drop; };
    EXPECT_THAT(problem_of({.tamper = drop_all}), ElementsAre(HasSubstr("did not answer a SYN")));
    EXPECT_THAT(problem_of({.tested = role::client, .tamper = drop_all}),
                ElementsAre(HasSubstr("no client")));
}

TEST(conform_run, stops_at_its_limits_of_time_and_frames) {
    const run_record late = run_rules({.tester = {.time_limit = 200ms}});
    EXPECT_THAT(late.found.problems, ElementsAre(HasSubstr("time limit")));
    EXPECT_TRUE(late["syn-ack-falls-back"].result == result::untested);
    const run_record long_one =
        run_rules({.patterns = {"byte-counter-wraps"}, .tester = {.most_frames = 1000}});
    EXPECT_TRUE(long_one["byte-counter-wraps"].result == result::untested);
    EXPECT_LT(long_one.found.frames_sent, 1100U);
}

TEST(conform_path, names_each_fault_of_the_emulated_link) {
    const auto failures = [](const emulated::link_settings& link) {
        std::vector<std::string> ids;
        const run_record run = run_rules({.tested = role::path, .from_peer = link});
        for (const rule_finding& each : run.found.rules) {
            if (each.verdict.result == result::fail) {
                ids.push_back(each.rule->id);
            }
        }
        return ids;
    };
    using emulated::option_fault;
    EXPECT_THAT(failures({.middlebox = {.set_ecn = wire::ecn_codepoint::not_ect}}),
                ElementsAre("path-does-not-bleach", "path-keeps-ce", "path-keeps-ect"));
    EXPECT_THAT(failures({.middlebox = {.zero_ace = true}}), ElementsAre("path-keeps-ace"));
    for (const option_fault fault : {option_fault::strip, option_fault::drop}) {
        EXPECT_THAT(failures({.middlebox = {.accecn_option = fault}}),
                    ElementsAre("path-keeps-option", "path-keeps-option-on-syn-ack"));
    }
    EXPECT_THAT(failures({.ack_thinning = 4}), IsEmpty());
    EXPECT_THAT(failures({.ack_thinning = 12}), ElementsAre("path-keeps-enough-acks"));
}

TEST(conform_rule_file, mistakes_are_refused_with_their_line) {
    const auto error_in = [](const std::string& text) -> std::string {
        try {
            parse_rules("mine", text, role::server);
        } catch (const input_error& error) {
            return error.what();
        }
        return "";
    };
    const std::string start = "version 1\nrule r 1 MUST server\n";
    EXPECT_EQ(error_in(start + "  send syn\r\n\texpect syn-ack\n"), "");
    EXPECT_THAT(error_in("version 2\n"), HasSubstr("mine:1: this program reads only version 1"));
    EXPECT_THAT(error_in("rule r 1 MUST server\n"), HasSubstr("version 1"));
    EXPECT_THAT(error_in(start + "  send syn\n"), HasSubstr("mine:2: r expects nothing"));
    EXPECT_THAT(error_in(start + "  send syn\n  expect syn-ack ecn=blue\n"), HasSubstr("mine:4: \"blue\""));
    EXPECT_THAT(error_in(start + "  expect ack grows=yes\n"), HasSubstr("grows does not apply to ack"));
    EXPECT_THAT(error_in(start + "  expect all ack max-advance=1\n"), HasSubstr("does not apply"));
    EXPECT_THAT(error_in(start + "  expect flight\n"), HasSubstr("checks nothing"));
    EXPECT_THAT(error_in(start + "  send data count=1000\n"), HasSubstr("from 1 to 64"));
    EXPECT_THAT(error_in(start + "  send syn ecn=$1\n"), HasSubstr("no argument"));
    EXPECT_THAT(error_in(start + "  after other\n"), HasSubstr("earlier rule"));
    EXPECT_THAT(error_in("version 1\ndefine m\n  m\nrule r 1 MUST server\n  m\n"), HasSubstr("uses itself"));
}

}  // namespace
}  // namespace aceline::conform
