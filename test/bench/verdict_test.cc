// The benchmark's verdict on each of the simulator's middleboxes, and on paths that are only unreliable.
#include "app/bench/verdict.h"

#include <gmock/gmock.h>

#include "app/load/generator.h"
#include "drivers/emulated/network.h"

namespace aceline::bench {
namespace {

using emulated::link_settings;
using testing::Contains;
using testing::IsEmpty;
using enum wire::ecn_codepoint;

struct judged_path {
    link_settings there{.rate = megabits(100), .delay = 1ms};
    link_settings back = there;
    std::function<void(emulated::frame&)> alter = [](emulated::frame&) {};
    tcp::profile server;
    settings config{.mark = {.every = 10}, .cpus = {0}};
    uint64_t seed = 1;

    feedback_quality feedback;
    std::vector<std::string_view> failures;
    std::vector<std::string_view> notes;

    judged_path& run() {
        emulated::network net(seed);
        std::optional<meter> port;
        const auto behind_meter = [&](uint16_t, unsigned, pipeline::port_attachment plain) {
            plain.queue = &port.emplace(*plain.queue, config, seed);
            return plain;
        };
        emulated::node& near =
            net.add_node(emulated::host_settings({{"198.18.0.2/24"}}), {.wrap_port = behind_meter});
        emulated::node& far = net.add_node(emulated::host_settings({{"198.18.0.1/24"}}));
        net.connect(near.port(), far.port(), there, back).forward.filter([this](emulated::frame& passing) {
            if (passing.tcp) {
                alter(passing);
            }
            return emulated::fate::pass;
        });
        config.traffic.servers = {{wire::parse_ip_address("198.18.0.1").value(), 80}};
        config.traffic.talk = load::upload(300'000);
        config.traffic.connections = 2;
        far.start<load::generator>(0).serve({{.port = 80}, config.traffic.talk, server});
        const load::client& client = near.start<load::generator>(0).connect(config.traffic);
        EXPECT_TRUE(net.run_until([&] { return client.done(); }, 600s));
        const run_totals last{.has_server = false, .client = totals_of(client, *port, true)};
        feedback = feedback_of(config, last);
        for (const fault& found : faults_of(config, last)) {
            (found.fails ? failures : notes).push_back(found.name);
        }
        EXPECT_EQ(net.shut_down(), 0);
        return *this;
    }
};

TEST(bench_verdict, names_each_middlebox_that_harms_feedback) {
    using emulated::option_fault;
    using emulated::syn_fault;
    const std::vector<std::pair<emulated::middlebox, std::string_view>> cases{
        {{.set_ecn = not_ect}, "ecn-bleached"},
        {{.set_ecn = ce}, "ce-continuous"},
        {{.set_ecn = ect0}, "ecn-changed"},
        {{.set_ecn = ect1}, "ecn-changed"},
        {{.zero_ace = true}, "ace-inconsistent"},
        {{.accecn_option = option_fault::zero}, "option-zeroed"},
        {{.syn_with_ae = syn_fault::drop}, "ae-blocked"},
        {{.syn_with_ae = syn_fault::reset}, "ae-blocked"},
        {{.syn_with_ae = syn_fault::mirror}, "handshake-reflected"},
        {{.syn_with_ae = syn_fault::clear}, "no-ecn"},
        {{.drop_ae = true}, "ae-blocked"},
    };
    for (const auto& [box, name] : cases) {
        judged_path path;
        path.there.middlebox = path.back.middlebox = box;
        EXPECT_THAT(path.run().failures, Contains(name));
    }
}

TEST(bench_verdict, passes_middleboxes_that_leave_every_mark_reported) {
    using emulated::option_fault;
    for (const emulated::middlebox& box :
         std::vector<emulated::middlebox>{{.accecn_option = option_fault::strip},
                                          {.accecn_option = option_fault::drop},
                                          {.drop_ect_syn = true},
                                          {.drop_ect_control = true}}) {
        judged_path path;
        path.there.middlebox = path.back.middlebox = box;
        EXPECT_THAT(path.run().failures, IsEmpty());
        EXPECT_GE(path.feedback.marks_reported, 40);
        EXPECT_EQ(std::ranges::count(path.notes, "option-absent"),
                  box.accecn_option != option_fault::none ? 1 : 0);
    }
}

TEST(bench_verdict, names_a_path_that_changes_only_ect_data_even_when_nothing_is_marked) {
    for (const auto& [to, name] :
         {std::pair{not_ect, "ecn-bleached"}, {ce, "ce-continuous"}, {ect0, "ect-remarked"}}) {
        judged_path path;
        path.config.mark = {};
        path.config.traffic.profile.cc.congestion = cc::algorithm::named("prague").value();
        path.alter = [to = to](emulated::frame& passing) {
            passing.set_ecn(passing.ip->ecn == ect1 ? to : passing.ip->ecn);
        };
        EXPECT_THAT(path.run().failures, Contains(name));
    }
}

TEST(bench_verdict, fails_a_server_without_ecn_only_if_it_was_to_report_marks) {
    judged_path path;
    path.server.ecn.feedback = ecn::mode::off;
    judged_path unmarked = path;
    unmarked.config.mark = {};
    EXPECT_THAT(path.run().failures, Contains("no-ecn"));
    EXPECT_THAT(unmarked.run().failures, IsEmpty());
    EXPECT_THAT(unmarked.notes, Contains("no-ecn"));
}

TEST(bench_verdict, finds_a_few_erased_marks_among_many_more_losses) {
    for (const bool option : {true, false}) {
        judged_path path;
        path.server.ecn.accecn_option = option;
        path.there.loss = 0.05;
        path.alter = [seen = 0](emulated::frame& passing) mutable {
            passing.set_ecn(passing.ip->ecn == ce && ++seen % 8 == 0 ? ect0 : passing.ip->ecn);
        };
        EXPECT_THAT(path.run().failures, Contains("ce-unreported"));
        EXPECT_LT(path.feedback.lost(), path.feedback.retransmissions);
    }
}

TEST(bench_verdict, gives_what_ace_said_and_not_the_senders_cautious_guess) {
    judged_path path;
    path.server.ecn.accecn_option = false;
    path.back.ack_thinning = 8;
    path.config.mark = {.probability = 0.15};
    EXPECT_THAT(path.run().failures, IsEmpty());
    EXPECT_EQ(path.feedback.marks_reported, path.feedback.marks_sent);
    EXPECT_GT(path.feedback.marks_sent, 40);
}

TEST(bench_verdict, never_accuses_a_path_that_loses_reorders_copies_and_marks) {
    for (uint64_t seed = 1; seed <= 48; ++seed) {
        judged_path path{.seed = seed};
        path.server.ecn.accecn_option = seed % 2 == 0;
        path.server.ecn.feedback = seed % 7 == 0 ? ecn::mode::classic : ecn::mode::accecn;
        path.config.traffic.profile.cc.congestion =
            cc::algorithm::named(seed % 3 == 0 ? "prague" : "cubic").value();
        path.config.mark = {.every = seed % 5 == 0 ? 1U : 10U};
        path.there.loss = (seed & 2) != 0 ? 0.03 : 0;
        path.there.reorder = path.back.reorder = (seed & 4) != 0 && seed % 5 != 0 ? 0.05 : 0;
        path.there.duplicate = (seed & 8) != 0 ? 0.02 : 0;
        path.there.mark.probability = (seed & 16) != 0 ? 0.05 : 0;
        path.config.ack_loss = (seed & 32) != 0 ? 0.3 : 0;
        EXPECT_THAT(path.run().failures, IsEmpty()) << "seed " << seed;
        EXPECT_GT(path.feedback.marks_due, 10) << "seed " << seed;
    }
}

}  // namespace
}  // namespace aceline::bench
