#include "config/appliance.h"

#include <gmock/gmock.h>

#include "base/error.h"
#include "config/reader.h"

namespace aceline::config {
namespace {

using testing::ElementsAre;

const std::string full_example = R"(
dpdk: {workers: [1, 1], hugepages: OFF}
ports:
  - name: lan
    device: "net_af_packet0,iface=lan0"
    addresses: [198.18.0.1/24, "2001:db8::1/64"]
    mtu: 1500
    offload: {tso: auto, lro: no}
    egress: {rate: 50Mbit, aqm: fq-codel, signal: sce, sce_dscp: ignored, overhead: -4}
  - name: wan
    device: "0000:3b:00.1"
    addresses: [198.18.1.1/24]
    gateway: 198.18.1.254
    vlans: [{id: 7, addresses: 198.18.7.1/24}]
    egress: {aqm: dualpi2, rate: 1Gbit, subscribers: [{prefix: 198.19.0.0/16, rate: 10Mbit, each: 24}]}
routes: [{to: 198.19.0.0/16, via: 198.18.7.9}]
neighbours: [{address: 198.18.1.2, mac: "02:00:00:00:00:02"}]
profiles:
  access: {feedback: accecn, congestion: cubic, sce: true, ecn_plus_plus: true, timeouts: {idle: 5min, half_closed: 1min}}
services:
  - {name: web, listen: "198.18.0.1:80", proxy: ["198.18.1.2:8080"], client: Access, server: default, health: on, accept: early}
  - {listen: "[::]:9", terminate: discard}
inline:
  between: [wan, lan]
  intercept: [{ports: [80, 8000-8099], from: lan}]
  profiles: {lan: access, wan: default}
control: {socket: /run/aceline/control.sock, metrics: "127.0.0.1:9464"}
)";

appliance settings_in(const std::string& text) {
    document file("f", text);
    return read_appliance(file);
}

std::string replaced(std::string text, std::string_view from, std::string_view to) {
    return text.replace(text.find(from), from.size(), to);
}

TEST(shared_device, each_port_is_one_vlan_and_all_else_about_the_device_must_agree) {
    const std::string text = R"(
ports:
  - {name: lan, device: "kernel:eth0", vlan: 10, addresses: [198.18.0.1/24]}
  - {name: wan, device: "kernel:eth0", vlan: 20, egress: {rate: 5Mbit}}
inline: {between: [lan, wan]}
)";
    const appliance read = settings_in(text);
    EXPECT_EQ(read.devices[0].shared_vlan, 10);
    EXPECT_EQ(read.devices[1].shared_vlan, 20);
    EXPECT_EQ(read.pipeline.net.interfaces.at(0).vlan, 0);
    EXPECT_THAT(keys_needing_restart(read, settings_in(replaced(text, "20", "30"))),
                ElementsAre("ports[1].vlan"));
    for (const auto& [from, to, cause] : std::vector<std::array<std::string, 3>>{
             {"vlan: 20", "vlan: 10", "needs a VLAN of its own"},
             {"vlan: 20", "vlan: 0", "needs a VLAN of its own"},
             {"vlan: 20, ", "", "give each of its ports a `vlan`"},
             {"vlan: 10, ", "", "give each of its ports a `vlan`"},
             {"vlan: 20", "vlan: 20, mtu: 1400", "may differ"},
             {"vlan: 20", "vlan: 20, queues: 1", "may differ"},
             {"vlan: 10", "vlan: 10, vlans: [{id: 5, addresses: [198.18.5.1/24]}]",
              "neither may have `vlans`"}}) {
        const std::string wrong = replaced(text, from, to);
        EXPECT_THAT([&] { settings_in(wrong); },
                    testing::ThrowsMessage<input_error>(testing::HasSubstr(cause)));
    }
}

std::string mistakes_in(const std::string& text) {
    try {
        settings_in(text);
        return "";
    } catch (const input_error& wrong) {
        return wrong.what();
    }
}

TEST(appliance, values_reach_their_settings) {
    const appliance read = settings_in(full_example);
    EXPECT_THAT(read.dpdk.workers, ElementsAre(1, 1));
    EXPECT_EQ(read.dpdk.hugepages, choice::off);
    EXPECT_EQ(read.devices[0].offload.lro, choice::off);
    const aqm::settings& lan = read.pipeline.ports[0].egress;
    EXPECT_EQ(std::tuple(lan.rate, lan.signal, lan.sce_dscp_required, lan.overhead),
              std::tuple(megabits(50), aqm::signal::sce, false, -4));
    EXPECT_EQ(read.pipeline.ports[1].egress.signal, aqm::signal::l4s);
    ASSERT_EQ(read.pipeline.net.interfaces.size(), 3U);
    EXPECT_EQ(read.pipeline.net.interfaces[2].vlan, 7);
    EXPECT_EQ(to_string(read.pipeline.net.interfaces[1].gateways.at(0)), "198.18.1.254");

    const service::listener_settings& web = read.pipeline.services.listeners.at(0);
    EXPECT_TRUE(web.client.ecn.sce && web.client.ecn.ecn_plus_plus);
    EXPECT_EQ(web.client.timeouts.idle, 300s);
    EXPECT_EQ(web.client.timeouts.is_set, tcp::timeouts::set_keys{.half_closed = true});
    const auto& pool = std::get<service::proxy_settings>(web.action);
    EXPECT_EQ(pool.server, tcp::profile{});
    EXPECT_EQ(pool.health, service::health_check{});
    EXPECT_TRUE(pool.accept_early);

    const service::inline_settings& wire = *read.pipeline.services.inline_mode;
    EXPECT_EQ(wire.sides[1], (service::inline_side{0, web.client}));
    EXPECT_THAT(wire.intercept.at(0).ports,
                ElementsAre(service::port_range{80, 80}, service::port_range{8000, 8099}));
    EXPECT_EQ(wire.intercept.at(0).from, 0);
    EXPECT_EQ(wire.state_file, "/run/aceline/control.sock.flows");
}

TEST(appliance, an_intercept_rule_may_name_profiles_for_either_port) {
    const std::string text = replaced(full_example, "from: lan}", "from: lan, profiles: {wan: access}}");
    document file("f", text);
    const appliance read = read_appliance(file);
    const service::inline_settings& wire = *read.pipeline.services.inline_mode;
    EXPECT_EQ(wire.intercept.at(0).profiles[0], wire.sides[1].profile);
    EXPECT_EQ(wire.intercept.at(0).profiles[1], std::nullopt);
    EXPECT_TRUE(settings_in(to_yaml(file.keys())) == read);
    EXPECT_THAT(mistakes_in(replaced(text, "wan: access", "wan: satellite")),
                testing::StartsWith("f:25: inline.intercept[0].profiles.wan: "));
    EXPECT_THAT(mistakes_in(replaced(text, "intercept:", "exclude:")),
                testing::StartsWith("f:25: inline.exclude[0].profiles: unknown key"));
}

TEST(appliance, the_printed_settings_read_back_the_same) {
    document file("f", full_example);
    const appliance read = read_appliance(file);
    EXPECT_TRUE(settings_in(to_yaml(file.keys())) == read);
    EXPECT_TRUE(settings_in(to_json(file.keys())) == read);
}

TEST(appliance, a_redefined_default_profile_applies_where_none_is_named) {
    const appliance read =
        settings_in(replaced(full_example, "profiles:\n", "profiles:\n  default: {feedback: off}\n"));
    EXPECT_EQ(read.pipeline.services.listeners.at(1).client.ecn.feedback, ecn::mode::off);
}

TEST(appliance, each_mistake_gets_one_message_with_its_line_key_and_cause) {
    const std::array<std::string_view, 3> cases[] = {
        {"198.18.0.1:80", "198.18.0.9:80", "f:21: services[0].listen: no port owns 198.18.0.9"},
        {"[::]:9", "198.18.0.1:80", "f:22: services[1].listen: service 'web' already listens there"},
        {"198.18.0.1/24", "198.18.0.1/33", "f:6: ports[0].addresses: '198.18.0.1/33' is not an address"},
        {"198.18.1.2:8080", "[2001:db8:5::2]:80", "f:21: services[0].proxy: no route leads to 2001:db8:5::2"},
        {"198.18.1.2:8080", "example.org:80",
         "f:21: services[0].proxy: 'example.org:80' is not an IP address"},
        {"[\"198.18.1.2:8080\"]", "[]", "f:21: services[0].proxy: is empty"},
        {"198.18.1.254", "198.18.5.254", "f:13: ports[1].gateway: 198.18.5.254 is in none of the subnets"},
        {"gateway", "gatway", "f:13: ports[1].gatway: unknown key; did you mean 'gateway'?"},
        {"198.18.7.9", "198.18.8.9", "f:16: routes[0].via: 198.18.8.9 is in the subnet of no port"},
        {"client: Access", "client: acess",
         "f:21: services[0].client: no profile is named 'acess'; did you mean 'access'?"},
        {"terminate: discard", "terminate: discard, retries: 1",
         "f:22: services[1].retries: applies only to"},
        {", terminate: discard", "", "f:22: services[1]: needs either `proxy` or `terminate`"},
        {"mtu: 1500", "mtu: 1000", "f:7: ports[0].mtu: IPv6 needs at least 1280"},
        {"mtu: 1500", "mtu: 9001", "f:7: ports[0].mtu: '9001' is not a whole number from 576 to 9000"},
        {"0000:3b:00.1", "eth0", "f:11: ports[1].device: 'eth0' is neither a PCI address"},
        {"0000:3b:00.1", "kernel:", "f:11: ports[1].device: '' is not the name of an interface"},
        {"0000:3b:00.1", "kernel:eth0,queues=2", "f:11: ports[1].device: 'eth0,queues=2' is not the name"},
        {"0000:3b:00.1", "net_af_packet0,iface=b", "f:11: ports[1].device: 'net_af_packet0' is used twice"},
        {"aqm: fq-codel", "aqm: dualpi2", "f:9: ports[0].egress.signal: "},
        {"feedback: accecn", "feedback: off", "f:19: profiles.access.sce: needs ECN"},
        {"[wan, lan]", "[lan, lan]", "f:24: inline.between: must name two different ports"},
        {"8000-8099", "8099-8000", "f:25: inline.intercept[0].ports: '8099-8000' ends before it begins"},
        {"wan: default", "van: default", "f:26: inline.profiles.van: unknown key"},
        {"127.0.0.1:9464", "9464", "f:27: control.metrics: '9464' is not an IP address with a port"}};
    for (const auto& [right, wrong, message] : cases) {
        const std::string found = mistakes_in(replaced(full_example, right, wrong));
        EXPECT_TRUE(found.starts_with(message) && found.find('\n') == std::string::npos)
            << wrong << " gave: " << found;
    }
    EXPECT_EQ(mistakes_in(""),
              "f:1: ports: is missing, and has no default\n"
              "f:1: services: there is nothing to do; give `services`, `inline` or both");
}

TEST(appliance, an_l4s_profile_may_not_send_through_a_port_that_marks_sce) {
    const std::string with_l4s =
        replaced(full_example, "profiles:\n", "profiles:\n  l4s: {congestion: prague}\n");
    const std::string on_server_leg = replaced(with_l4s, "server: default", "server: l4s");
    EXPECT_EQ(mistakes_in(on_server_leg), "");
    for (const std::string& wrong :
         {replaced(with_l4s, "client: Access", "client: l4s"), replaced(with_l4s, "lan: access", "lan: l4s"),
          replaced(with_l4s, "discard", "discard, client: l4s"),
          replaced(on_server_leg, "198.18.1.2:8080", "198.18.0.2:80")}) {
        EXPECT_THAT(mistakes_in(wrong), testing::HasSubstr("sends ECT(1) through port 'lan'"));
    }
}

TEST(appliance, pools_take_weights_backups_and_checks_with_a_reply) {
    const auto with = [](std::string_view servers, const std::string& health) {
        return replaced(replaced(full_example, "\"198.18.1.2:8080\"", servers), "health: on",
                        "health: " + health);
    };
    const auto pool_in = [](const std::string& text) {
        return std::get<service::proxy_settings>(settings_in(text).pipeline.services.listeners[0].action);
    };
    const std::string two = "'198.18.1.2:80 weight=3', '198.18.1.3:80  Backup'";
    const service::proxy_settings pool = pool_in(with(two, R"({send: "PING\r\n", expect: " +PONG"})"));
    EXPECT_EQ(pool.servers[0].weight, 3);
    EXPECT_TRUE(pool.servers[1].backup && !pool.servers[0].backup);
    EXPECT_EQ(pool.health->send, "PING\r\n");
    EXPECT_EQ(pool.health->expect, " +PONG");
    EXPECT_EQ(pool_in(with(two, "{http: /up, status: [200, 401-403]}")).health->http,
              (service::http_check{"/up", "", {{200, 200}, {401, 403}}}));

    using testing::HasSubstr;
    EXPECT_THAT(mistakes_in(with("'198.18.1.2:80 weight=1001'", "on")), HasSubstr("weight: "));
    EXPECT_THAT(mistakes_in(with("'198.18.1.2:80 spare'", "on")), HasSubstr("weight=N and backup"));
    EXPECT_THAT(mistakes_in(with("'198.18.1.2:80', '198.18.1.2:80 backup'", "on")), HasSubstr("given twice"));
    EXPECT_THAT(mistakes_in(with(two, "{http: up}")), HasSubstr("is not a path"));
    EXPECT_THAT(mistakes_in(with(two, "{http: /up, send: x}")), HasSubstr("does not go with `http`"));
    EXPECT_THAT(mistakes_in(with(two, "{status: 200}")), HasSubstr("only to a check with `http`"));
}

TEST(appliance, what_needs_a_restart_is_named) {
    const auto after = [](std::string_view from, std::string_view to) {
        return keys_needing_restart(settings_in(full_example), settings_in(replaced(full_example, from, to)));
    };
    EXPECT_THAT(after("50Mbit", "20Mbit"), ElementsAre());
    EXPECT_THAT(after("8000-8099", "443"), ElementsAre());
    EXPECT_THAT(after("[1, 1]", "[1]"), ElementsAre("dpdk.workers"));
    EXPECT_THAT(after("mtu: 1500", "mtu: 9000"), ElementsAre("ports[0].mtu"));
    EXPECT_THAT(after("control:", "limits: {flows: 9, half_open: 9}\ncontrol:"), ElementsAre("limits.flows"));
    EXPECT_THAT(after("[wan, lan]", "[lan, wan]"), ElementsAre("inline.between"));
}

TEST(appliance, the_2014_design_comes_with_a_warning) {
    EXPECT_THAT(warnings_about(settings_in(full_example)), ElementsAre());
    EXPECT_THAT(warnings_about(settings_in(
                    replaced(full_example, "accecn, congestion: cubic, sce: true", "accecn-2014"))),
                ElementsAre(testing::HasSubstr("laboratory")));
}

}  // namespace
}  // namespace aceline::config
