// The analyzer on captures of our own stack, taken at both ends of an emulated link.
#include <gtest/gtest.h>

#include "app/load/generator.h"
#include "captures.h"
#include "drivers/emulated/network.h"

namespace aceline::analyze::testing {
namespace {

using codepoint = wire::ecn_codepoint;
using emulated::link_settings;

struct recorded_run {
    std::array<outcome, 2> at;  // the client's end, and the server's
    load::leg_totals client;
    load::leg_totals server;
    uint64_t completed = 0;
};

// Whether the capture gets a frame, given who sent it and how many that end had sent before.
using capture_filter = std::function<bool(bool from_client, uint64_t earlier)>;

recorded_run record_run(const link_settings& there, const link_settings& back, const tcp::profile& profile,
                        uint64_t seed = 1, uint64_t bytes = 100'000, const capture_filter& keeps = {}) {
    std::array<file_builder, 2> files;
    emulated::network net(seed, {.buffers = 4095});
    auto& near = net.add_node(emulated::host_settings({{"198.18.0.2/24"}}));
    auto& far = net.add_node(emulated::host_settings({{"198.18.0.1/24"}}));
    emulated::link& wire = net.connect(near.port(), far.port(), there, back);
    for (const size_t end : {0, 1}) {
        const auto record = [&, end](bool from_client) {
            return [&, end, from_client, earlier = uint64_t{0}](const emulated::frame& seen) mutable {
                if (!keeps || keeps(from_client, earlier++)) {
                    files[end].record(net.elapsed(), seen.bytes(), 100);
                }
            };
        };
        files[end].pcap();
        (end == 0 ? wire.forward : wire.backward).watch_sent(record(end == 0));
        (end == 0 ? wire.backward : wire.forward).watch_delivered(record(end != 0));
    }
    const load::conversation talk = load::exchanges(bytes, bytes, 1);
    auto& server =
        far.start<load::generator>(0).serve({.listen = {.port = 80}, .talk = talk, .profile = profile});
    auto& client = near.start<load::generator>(0).connect(
        {.servers = {*wire::parse_endpoint("198.18.0.1:80")}, .talk = talk, .profile = profile});
    net.run_until([&] { return client.done() && server.open_count() == 0; }, 60s);
    const settings config{.accecn_2014 = profile.ecn.feedback == ecn::mode::accecn_2014};
    return {{audit(files[0].file, config), audit(files[1].file, config)},
            client.totals(),
            server.totals(),
            client.results().completed};
}

std::string joined(const std::set<std::string>& names) {
    std::string text;
    for (const std::string& name : names) {
        text += (text.empty() ? "" : " ") + name;
    }
    return text;
}

const link_settings marking_link{.delay = 5ms, .mark = {.every = 7}};

struct fault_case {
    const char* name;
    emulated::middlebox box;  // on the way to the server
    bool ecn_plus_plus;
    // The main finding at the client's end and at the server's. Nothing where that capture is the same as a
    // healthy path could give.
    std::string_view before;
    std::string_view after;
};

// The stack's fall-backs may add warnings of their own, but never a violation.
void expect_finding(const outcome& found, std::string_view rule, const char* fault) {
    SCOPED_TRACE(fmt::format("{} gives: {}", fault, joined(found.rules())));
    EXPECT_TRUE(rule.empty() || found.rules().contains(std::string(rule))) << rule;
    for (const finding& each : found.connections.at(0).findings) {
        EXPECT_TRUE(each.rule.name == rule || each.severity == severity::warning);
    }
}

TEST(faults, every_middlebox_fault_is_found_from_where_it_can_be_seen) {
    using emulated::option_fault;
    using emulated::syn_fault;
    const std::initializer_list<fault_case> cases{
        {"bleach", {.set_ecn = codepoint::not_ect}, false, "ecn-bleached", "ect-missing"},
        {"bleach an ECT SYN", {.set_ecn = codepoint::not_ect}, true, "ecn-bleached", "ect-missing"},
        {"set ECT(0)", {.set_ecn = codepoint::ect0}, false, "ecn-changed", ""},
        {"set ECT(1)", {.set_ecn = codepoint::ect1}, false, "ecn-changed", ""},
        {"set CE", {.set_ecn = codepoint::ce}, false, "ecn-changed", "ce-continuous"},
        {"zero ACE", {.zero_ace = true}, false, "ect-missing", "ace-zeroed"},
        {"strip the option", {.accecn_option = option_fault::strip}, false, "", "option-stripped"},
        {"zero the option", {.accecn_option = option_fault::zero}, false, "", "option-zeroed"},
        {"drop the option",
         {.accecn_option = option_fault::drop},
         false,
         "option-blocked",
         "option-stripped"},
        {"drop an AE SYN", {.syn_with_ae = syn_fault::drop}, false, "ae-blocked", ""},
        {"reset an AE SYN", {.syn_with_ae = syn_fault::reset}, false, "ae-blocked", ""},
        {"mirror an AE SYN", {.syn_with_ae = syn_fault::mirror}, false, "handshake-reflected", ""},
        {"clear an AE SYN", {.syn_with_ae = syn_fault::clear}, false, "", ""},
        {"drop AE", {.drop_ae = true}, false, "ae-blocked", ""},
        {"drop an ECT SYN", {.drop_ect_syn = true}, true, "ect-blocked", ""},
        {"drop ECT ACKs", {.drop_ect_control = true}, true, "acks-blocked", ""}};
    for (const fault_case& each : cases) {
        link_settings faulty = marking_link;
        faulty.middlebox = each.box;
        const recorded_run run =
            record_run(faulty, marking_link, {.ecn = {.ecn_plus_plus = each.ecn_plus_plus}});
        expect_finding(run.at[0], each.before, each.name);
        expect_finding(run.at[1], each.after, each.name);
    }
}

TEST(faults, the_same_on_the_way_to_the_client) {
    using emulated::option_fault;
    // Here `before` is the server's end.
    const std::initializer_list<fault_case> cases{
        {"bleach", {.set_ecn = codepoint::not_ect}, false, "ecn-bleached", "ect-missing"},
        {"set ECT(0)", {.set_ecn = codepoint::ect0}, false, "ecn-changed", ""},
        {"set CE", {.set_ecn = codepoint::ce}, false, "ecn-changed", "ce-continuous"},
        {"zero ACE", {.zero_ace = true}, false, "", "ace-zeroed"},
        {"strip the option", {.accecn_option = option_fault::strip}, false, "", "option-stripped"},
        {"zero the option", {.accecn_option = option_fault::zero}, false, "", "option-zeroed"},
        {"drop the option",
         {.accecn_option = option_fault::drop},
         false,
         "option-blocked",
         "option-stripped"},
        {"drop AE", {.drop_ae = true}, false, "acks-blocked", ""},
        {"drop an ECT SYN/ACK", {.drop_ect_syn = true}, true, "ect-blocked", ""},
        {"drop ECT ACKs", {.drop_ect_control = true}, true, "acks-blocked", ""}};
    for (const fault_case& each : cases) {
        link_settings faulty = marking_link;
        faulty.middlebox = each.box;
        const recorded_run run =
            record_run(marking_link, faulty, {.ecn = {.ecn_plus_plus = each.ecn_plus_plus}});
        expect_finding(run.at[1], each.before, each.name);
        expect_finding(run.at[0], each.after, each.name);
    }
}

std::vector<tcp::profile> every_feedback_scheme() {
    const auto control = [](const char* name) { return cc::settings{cc::algorithm::named(name).value()}; };
    return {{},
            {.ecn = {.ecn_plus_plus = true}, .cc = control("prague")},
            {.ecn = {.accecn_option = false}},
            {.sack = false, .timestamps = false},
            {.ecn = {.feedback = ecn::mode::classic}},
            {.ecn = {.feedback = ecn::mode::classic, .ecn_plus_plus = true}, .cc = control("dctcp")},
            {.ecn = {.feedback = ecn::mode::accecn_2014}},
            {.ecn = {.feedback = ecn::mode::off}}};
}

TEST(clean_runs, give_no_finding_and_the_counts_of_the_stack) {
    for (const tcp::profile& profile : every_feedback_scheme()) {
        const recorded_run run = record_run(marking_link, marking_link, profile, 1, 300'000);
        SCOPED_TRACE(fmt::format("{}, option {}", name_of(profile.ecn.feedback), profile.ecn.accecn_option));
        ASSERT_EQ(run.completed, 1U);
        for (const outcome& found : run.at) {
            const connection_result& connection = found.connections.at(0);
            EXPECT_EQ(joined(found.rules()), "");
            EXPECT_EQ(connection.feedback, profile.ecn.feedback);
            if (ecn::is_accurate(profile.ecn.feedback)) {
                EXPECT_EQ(connection.to_server.reported.ce_packets, run.server.received.ce_packets);
            }
            if (connection.to_client.reports_bytes) {
                EXPECT_EQ(connection.to_client.reported, run.client.received);
            }
        }
        EXPECT_EQ(run.at[1].connections[0].to_server.seen.ce_bytes, run.server.received.ce_bytes);
    }
}

uint64_t seed_count() {
    const char* wanted = std::getenv("ACELINE_SEEDS");
    return wanted != nullptr ? std::stoull(wanted) : 160;
}

void expect_no_violation(const recorded_run& run, uint64_t seed) {
    for (const outcome& found : run.at) {
        for (const connection_result& connection : found.connections) {
            for (const finding& each : connection.findings) {
                EXPECT_EQ(each.severity, severity::warning)
                    << "seed " << seed << " frame " << each.frames.first_frame << ": " << each.message;
            }
        }
    }
}

TEST(clean_runs, loss_reordering_and_duplication_are_no_violation) {
    const std::vector<tcp::profile> profiles = every_feedback_scheme();
    for (uint64_t seed = 0; seed < seed_count(); ++seed) {
        random_source random(seed);
        const auto sometimes = [&](double most) { return random.chance(0.5) ? random.unit() * most : 0; };
        link_settings link{.delay = 5ms,
                           .loss = sometimes(0.05),
                           .ack_loss = sometimes(0.2),
                           .reorder = sometimes(0.1),
                           .duplicate = sometimes(0.05),
                           .mark = {.probability = random.unit() * 0.3, .data_only = random.chance(0.5)}};
        const recorded_run run = record_run(link, link, profiles[seed % profiles.size()], seed);
        ASSERT_FALSE(run.at[0].connections.empty() || run.at[1].connections.empty());
        expect_no_violation(run, seed);
    }
}

TEST(partial_captures, one_direction_alone_gives_no_finding_and_the_reports_that_it_carries) {
    for (const tcp::profile& profile : every_feedback_scheme()) {
        for (const bool client : {false, true}) {
            SCOPED_TRACE(fmt::format("{}, option {}, ECN++ {}, from the client {}",
                                     name_of(profile.ecn.feedback), profile.ecn.accecn_option,
                                     profile.ecn.ecn_plus_plus, client));
            const recorded_run run =
                record_run(marking_link, marking_link, profile, 1, 300'000,
                           [&](bool from_client, uint64_t) { return from_client == client; });
            for (const outcome& found : run.at) {
                const connection_result& connection = found.connections.at(0);
                EXPECT_EQ(joined(found.rules()), "");
                EXPECT_NE(connection.verdict(), "working");
                if (profile.ecn.feedback == ecn::mode::accecn) {
                    EXPECT_EQ((client ? connection.to_client : connection.to_server).reported.ce_packets,
                              (client ? run.client : run.server).received.ce_packets);
                }
            }
        }
    }
}

TEST(partial_captures, what_a_capture_lacks_is_no_violation) {
    const std::vector<tcp::profile> profiles = every_feedback_scheme();
    uint64_t audited = 0;
    for (uint64_t seed = 0; seed < seed_count(); ++seed) {
        random_source random(seed);
        const link_settings link{
            .delay = 5ms, .mark = {.probability = random.unit() * 0.3, .data_only = random.chance(0.5)}};
        // Each direction is captured for a stretch of its own, as when a route changes, and with gaps.
        const auto sometimes = [&](double most, double otherwise) {
            return random.chance(0.4) ? random.unit() * most : otherwise;
        };
        const std::array first{sometimes(10, 0) * sometimes(10, 1), sometimes(10, 0) * sometimes(10, 1)};
        const std::array last{sometimes(10, 1e9) * sometimes(10, 1), sometimes(10, 1e9) * sometimes(10, 1)};
        const double missed = sometimes(0.3, 0);
        const recorded_run run =
            record_run(link, link, profiles[seed % profiles.size()], seed, 100'000,
                       [&](bool from_client, uint64_t earlier) {
                           const size_t end = from_client ? 0 : 1;
                           const auto number = static_cast<double>(earlier);
                           return number >= first[end] && number <= last[end] && !random.chance(missed);
                       });
        expect_no_violation(run, seed);
        audited += run.at[0].connections.size();
    }
    EXPECT_GT(audited, seed_count() / 2);
}

}  // namespace
}  // namespace aceline::analyze::testing
