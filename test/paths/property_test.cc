// Random paths and pairings of modes. A failure prints its scenario, which `aceline sim` takes as it is.
// RC_PARAMS="seed=2 max_success=50000" runs other and more cases.
#include <fmt/format.h>
#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <cstdlib>

#include "app/sim/simulation.h"

namespace aceline::sim {
namespace {

// Every choice shrinks towards its first alternative, which is the harmless one.
int number_between(int least, int most) {
    return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange(least, most + 1));
}

std::string pick(const std::vector<std::string>& alternatives) {
    return alternatives[number_between(0, static_cast<int>(alternatives.size()) - 1)];
}

// Nothing, except once in `odds` times.
std::string now_and_then(int odds, const std::vector<std::string>& alternatives) {
    return number_between(1, odds) == odds ? pick(alternatives) + ", " : "";
}

std::string any_profile() {
    std::string keys =
        pick({"", "", "congestion: reno, ", "congestion: prague, ", "congestion: dctcp, ", "sce: true, ",
              "feedback: classic, ", "feedback: classic, congestion: dctcp, ", "feedback: off, "});
    if (keys.find("feedback") == std::string::npos) {
        keys += now_and_then(4, {"accecn_option: false"});
        keys += now_and_then(3, {"ecn_plus_plus: true"});
    }
    keys += now_and_then(6, {"sack: false"});
    keys += now_and_then(6, {"timestamps: false"});
    keys += now_and_then(6, {"pacing: false"});
    keys += now_and_then(8, {"initial_receive_window: 4096, max_buffer: 16KiB"});
    // Heavy loss can take any number of tries, and giving up is then no fault.
    return "{" + keys + "timeouts: {connect: 1h, unresponsive: 1h, half_closed: 0s, keepalive_probes: 127}}";
}

std::string any_direction() {
    std::string keys = "delay: " + pick({"1ms", "50us", "10ms", "80ms"}) + ", ";
    keys += now_and_then(
        2, {"rate: 100Mbit", "rate: 2Mbit, queue: {buffer: 30ms}", "rate: 10Mbit, queue: {aqm: codel}",
            "rate: 10Mbit, queue: {aqm: step}", "rate: 20Mbit, queue: {aqm: dualpi2}",
            "rate: 10Mbit, queue: {aqm: fq-codel, signal: sce}"});
    keys += now_and_then(4, {"jitter: 200us", "jitter: 10ms"});
    keys += now_and_then(3, {"loss: 0.5%", "loss: 3%", "loss: 10%", "loss: 2%, loss_burst: 2"});
    keys += now_and_then(8, {"ack_loss: 30%"});
    keys += now_and_then(4, {"reorder: 2%", "reorder: 20%", "reorder: 3%, reorder_delay: 40ms"});
    keys += now_and_then(6, {"duplicate: 1%", "duplicate: 20%"});
    keys += now_and_then(6, {"ack_thinning: 2", "ack_thinning: 12"});
    keys += now_and_then(10, {"mtu: 1280", "mtu: 1400, icmp: false"});
    keys += now_and_then(2, {"mark: {every: 7}", "mark: {every: 1}", "mark: {probability: 30%}",
                             "mark: {probability: 2%, burst: 20}", "mark: {probability: 30%, with: ect1}",
                             "mark: {probability: 20%, data_only: false}"});
    const std::string fault = now_and_then(
        8, {"set_ecn: not-ect", "set_ecn: ect0", "set_ecn: ect1", "set_ecn: ce", "zero_ace: true",
            "accecn_option: strip", "accecn_option: zero", "accecn_option: drop", "syn_with_ae: drop",
            "syn_with_ae: mirror", "syn_with_ae: clear", "drop_ect_syn: true"});
    return "{" + keys + "middlebox: {" + fault + "}}";
}

std::string any_link(bool orderly_up = false) {
    const std::string mtu = now_and_then(8, {"port_mtu: 1300", "port_mtu: 9000"});
    const std::string up = orderly_up ? "{delay: 5ms, mark: {every: 7}}" : any_direction();
    return fmt::format("{{{}\n  up: {},\n  down: {}}}", mtu, up, any_direction());
}

std::string any_flow() {
    const int bytes = number_between(1, 300) * number_between(1, 1000);
    const std::string kind = pick({"download", "upload", "both", "exchanges"});
    const std::string keys = kind == "exchanges" ? fmt::format("request: {}, response: {}, exchanges: 6",
                                                               bytes % 3000 + 1, bytes / 8 + 1)
                                                 : fmt::format("bytes: {}", bytes);
    const std::string count = now_and_then(3, {"connections: 3", "total: 3"});
    return fmt::format("{{kind: {}, {}, {}client: client, server: server}}", kind, keys, count);
}

// At moments from the first SYN to the last FIN, which are spread over several orders of magnitude.
std::string any_upgrades() {
    std::string upgrades;
    for (int left = number_between(0, 1) * number_between(1, 6); left > 0; --left) {
        const int moment = number_between(1, 100) << number_between(2, 14);
        const int workers = number_between(1, 4);
        const std::string pause = pick({"0s", "1ms", "50ms", "250ms", "3s"});
        upgrades += fmt::format("{{at: {}us, workers: {}, {}pause: {}}}, ", moment, workers,
                                now_and_then(3, {"links_down: true"}), pause);
    }
    return upgrades;
}

std::string any_scenario() {
    std::string yaml = fmt::format("seed: {}\nsample_interval: 1h\n", number_between(0, 1'000'000'000));
    yaml += "family: " + pick({"ipv4", "ipv6"}) + "\n";
    yaml += "poll_interval: " + pick({"0s", "0s", "100us", "2ms"}) + "\nprofiles:\n";
    for (const char* name : {"client", "server", "access", "core"}) {
        yaml += fmt::format("  {}: {}\n", name, any_profile());
    }
    std::string cookies;
    if (const std::string role = pick({"none", "proxy", "inline"}); role != "none") {
        cookies = now_and_then(8, {"syn_cookies: always"});
        yaml +=
            fmt::format("appliance: {{role: {}, workers: {}, client: access, server: core, limits: {{{}}},\n",
                        role, pick({"1", "1", "3"}), cookies);
        yaml += "  upgrades: [" + any_upgrades() + "]}\n";
        yaml += "core: " + any_link() + "\n";
    }
    // Only a client's first segment can redeem a SYN cookie: a later one that comes first is dropped.
    yaml += "access: " + any_link(!cookies.empty()) + "\n";
    return yaml + "flows: [" + any_flow() + "]\n";
}

struct coverage {
    int exact_bytes = 0;
    int ace_only = 0;
    int upgrades = 0;  // while traffic ran
};

struct half_connection {
    const direction_outcome& counts;
    const tcp::profile& sender;
    const tcp::profile& receiver;
    const link_outcome& ack_path;
    bool appliance_lost_frames;
};

// An ACK that is overtaken is ignored, and so as good as lost.
bool delivered_every_ack(const link_outcome& path) {
    const auto count = [&](std::string_view name) {
        return std::ranges::find(path.counters, name, &counter_sample::name)->value;
    };
    return count("frames_in") + count("duplicated") == count("frames_out") && count("reordered") == 0;
}

bool took_any(const leg_outcome& leg, const std::vector<std::string_view>& fallbacks) {
    return std::ranges::find_first_of(leg.fallbacks, fallbacks) != leg.fallbacks.end();
}

void check_feedback(const leg_outcome& leg, const half_connection& half, coverage& checked) {
    const ecn::mark_counts& accepted = half.counts.accepted;
    const ecn::mark_counts& learnt = half.counts.learnt;
    RC_ASSERT(accepted.ce_bytes <= half.counts.made.ce_bytes);
    if (leg.feedback != ecn::mode::accecn || took_any(leg, {"ace_zeroed"})) {
        return;
    }
    if (half.receiver.ecn.accecn_option && !took_any(leg, {"option_lost", "option_blocked"})) {
        RC_ASSERT(learnt.ce_bytes == accepted.ce_bytes);
        checked.exact_bytes += accepted.ce_bytes != 0 ? 1 : 0;
    } else if (delivered_every_ack(half.ack_path) && !half.appliance_lost_frames &&
               !half.sender.ecn.ecn_plus_plus) {
        // With ECN++, marks on the last ACKs of a connection have nothing left to be reported in.
        RC_ASSERT(learnt.ce_packets >= accepted.ce_packets);
        checked.ace_only += accepted.ce_packets >= 8 ? 1 : 0;
    }
}

void check_scenario(const scenario& plan, coverage& checked) {
    const outcome found = simulate(plan);
    RC_ASSERT(found.problems() == std::vector<std::string>{});
    const flow& asked = plan.flows.front();
    const flow_outcome& got = found.flows.front();
    const uint64_t connections = std::max<uint64_t>(asked.client.connections, asked.client.total);
    const load::conversation& talk = asked.client.talk;
    RC_ASSERT(got.client.completed == connections);
    RC_ASSERT(got.client.bytes_received == connections * talk.exchanges * talk.response);
    RC_ASSERT(got.server.bytes_received == connections * talk.exchanges * talk.request);
    bool lost_frames = false;
    for (const upgrade& each : plan.appliance.upgrades) {
        checked.upgrades += each.at < found.length ? 1 : 0;
        lost_frames = lost_frames || each.links_down;
    }

    for (const leg_outcome& leg : got.legs) {
        const two_way_link& path = leg.name == "core" ? plan.initial.core : plan.initial.access;
        if (path.up.middlebox != emulated::middlebox{} || path.down.middlebox != emulated::middlebox{}) {
            continue;
        }
        const auto link_named = [&](const std::string& direction) -> const link_outcome& {
            return *std::ranges::find(found.links, (leg.name == "core" ? "core." : "access.") + direction,
                                      &link_outcome::name);
        };
        const tcp::profile& lower = leg.name == "core" ? plan.appliance.core : asked.client.profile;
        const tcp::profile& upper = leg.name == "access" ? plan.appliance.access : asked.server;
        check_feedback(leg, {leg.up, lower, upper, link_named("down"), lost_frames}, checked);
        check_feedback(leg, {leg.down, upper, lower, link_named("up"), lost_frames}, checked);
    }
}

TEST(any_path, keeps_every_byte_and_every_mark) {
    setenv("RC_PARAMS", "seed=1 max_success=500", 0);
    coverage checked;
    EXPECT_TRUE(rc::check([&] {
        const std::string yaml = *rc::gen::exec(any_scenario);
        RC_LOG() << yaml;
        check_scenario(parse_scenario("random.yaml", yaml), checked);
    }));
    // The conditions on the feedback checks must not have left them idle.
    EXPECT_GT(checked.exact_bytes, 0);
    EXPECT_GT(checked.ace_only, 0);
    EXPECT_GT(checked.upgrades, 0);
    fmt::print("CE bytes were compared on {} marked half-connections, and ACE alone on {}\n",
               checked.exact_bytes, checked.ace_only);
    fmt::print("{} upgrades came while traffic ran\n", checked.upgrades);
}

// Slow, long or suddenly longer, but with a round trip below the 3 s after which a SYN stops asking for ECN.
std::string any_faithful_scenario() {
    // Without timestamps, a delay that grows by several timeouts at once cannot be told from loss.
    const bool steady = number_between(0, 2) == 2;
    const auto any_host = [&] {
        std::string keys = pick({"", "congestion: prague, ", "feedback: classic, "});
        keys += now_and_then(2, {"ecn_plus_plus: true"});
        keys += now_and_then(4, {"sack: false"});
        return "{" + keys + (steady ? now_and_then(2, {"timestamps: false"}) : "") +
               "timeouts: {unresponsive: 1h}}";
    };
    const auto any_way = [&] {
        const std::string delay = pick({"1ms", "50us", "80ms", "600ms", "1200ms"});
        const std::string rate =
            now_and_then(3, {"rate: 1Mbit, queue: {buffer: 60s}", "rate: 5Mbit, queue: {buffer: 60s}"});
        return fmt::format("{{delay: {}, {}}}", delay, steady ? "" : rate);
    };
    std::string yaml = fmt::format("seed: {}\nsample_interval: 1h\n", number_between(0, 1'000'000'000));
    yaml += "poll_interval: " + pick({"0s", "2ms", "20ms"}) + "\n";
    yaml += "profiles:\n  client: " + any_host() + "\n";
    yaml += "  server: " + any_host() + "\n";
    yaml += "access:\n  up: " + any_way() + "\n";
    yaml += "  down: " + any_way() + "\n";
    if (!steady && number_between(0, 1) == 1) {
        const std::string time = pick({"150us", "1500us", "100ms", "300ms"});
        const std::string way = pick({"up", "down"});
        yaml += fmt::format("changes: [{{at: {}, access: {{{}: {{delay: 1200ms}}}}}}]\n", time, way);
    }
    return yaml + "flows: [" + any_flow() + "]\n";
}

TEST(any_path, that_only_delays_causes_no_fall_back) {
    setenv("RC_PARAMS", "seed=1 max_success=500", 0);
    uint64_t retransmissions = 0;
    EXPECT_TRUE(rc::check([&] {
        const std::string yaml = *rc::gen::exec(any_faithful_scenario);
        RC_LOG() << yaml;
        const outcome found = simulate(parse_scenario("random.yaml", yaml));
        RC_ASSERT(found.problems() == std::vector<std::string>{});
        RC_ASSERT(fmt::format("{}", fmt::join(found.flows.at(0).legs.at(0).fallbacks, " ")) == "");
        retransmissions += found.flows[0].retransmissions();
    }));
    EXPECT_GT(retransmissions, 0) << "no delay was long enough to look like loss";
}

}  // namespace
}  // namespace aceline::sim
