#include "subscribers/model.h"
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

// The client's IPv4 address is a circuit whose profile has Classic ECN and Reno. Its IPv6 address is no
// one's.
void give_client_a_profile(pipeline::settings& config) {
    config.subscribers.network = std::make_shared<subscribers::network>(subscribers::network{
        .circuits = {{.id = "own", .profile = 2}}, .prefixes = {{prefix("198.18.0.2/32")}}});
    config.services.circuit_profiles = {{}, {.ecn = {.feedback = ecn::mode::classic}}};
    config.services.circuit_profiles[1].cc.congestion = cc::algorithm::named("reno").value();
}

// The flows of `box` keep their profiles through reloads that take the circuit's away, and through an
// upgrade.
void expect_profile_to_last(emulated::node& box, pipeline::settings config, int flows_with_it) {
    const auto legs_with_it = [&] {
        return std::ranges::count_if(box.flows(), [](const flow_report& each) {
            return each.client.congestion == "reno" || (each.server && each.server->congestion == "reno");
        });
    };
    EXPECT_EQ(legs_with_it(), flows_with_it);
    config.services.circuit_profiles[1] = {};
    box.reconfigure(config);
    config.services.circuit_profiles.clear();
    config.subscribers = {};
    box.reconfigure(config);
    EXPECT_EQ(legs_with_it(), flows_with_it);
    box.upgrade({.workers = 2});
    EXPECT_EQ(legs_with_it(), flows_with_it);
}

using circuit_inline = inline_rig;
using circuit_services = proxy_rig;

TEST_F(circuit_inline, its_profile_wins_on_the_leg_that_faces_it_whoever_opens) {
    give_client_a_profile(config);
    mode().intercept[0].profiles[0] = tcp::profile{};
    start();
    for (const tcp::cookie_use cookies : {tcp::cookie_use::under_load, tcp::cookie_use::always}) {
        config.limits.syn_cookies = cookies;
        box->reconfigure(config);
        const auto [near, far] = open(target);
        EXPECT_EQ(near.leg.report().feedback, ecn::mode::classic);
        EXPECT_EQ(far.leg.report().feedback, ecn::mode::accecn);
        EXPECT_EQ(open("[2001:db8::9]:80").first.leg.report().feedback, ecn::mode::accecn);
        const stream& inward = server->connect(at("198.18.0.2:80"));
        net.run_for(1s);
        EXPECT_EQ(inward.leg.report().feedback, ecn::mode::accecn);
        EXPECT_EQ(client->accepted.back().leg.report().feedback, ecn::mode::classic);
    }
    const auto [near, far] = open(target);
    expect_profile_to_last(*box, config, 5);
    finish(near, far);
}

TEST_F(circuit_services, its_profile_wins_over_that_of_a_proxy_and_of_a_far_end) {
    give_client_a_profile(config);
    config.services.listeners.push_back({"echo", at("198.18.0.1:7"), {}, terminate_kind::echo});
    config.services.listeners.push_back({"echo6", at("[2001:db8::1]:7"), {}, terminate_kind::echo});
    start();
    for (const tcp::cookie_use cookies : {tcp::cookie_use::under_load, tcp::cookie_use::always}) {
        config.limits.syn_cookies = cookies;
        box->reconfigure(config);
        const auto [near, far] = open(front);
        const stream& own = client->connect(at("198.18.0.1:7"));
        const stream& other = client->connect(at("[2001:db8::1]:7"));
        net.run_for(1s);
        EXPECT_EQ(near.leg.report().feedback, ecn::mode::classic);
        EXPECT_EQ(far.leg.report().feedback, ecn::mode::accecn);
        EXPECT_EQ(own.leg.report().feedback, ecn::mode::classic);
        EXPECT_EQ(other.leg.report().feedback, ecn::mode::accecn);
    }
    const auto [near, far] = open(front);
    expect_profile_to_last(*box, config, 5);
    finish(near, far);
}

}  // namespace
}  // namespace aceline::service::test
