#include "test/conformance/rules/rig.h"

#include <gtest/gtest.h>

#include "app/load/generator.h"

namespace aceline::conform {
namespace {

class emulated_queue final : public pipeline::port_queue {
public:
    emulated_queue(emulated::network& net, packet::pool& buffers)
        : end(net.add_raw_port()), buffers_(buffers) {}

    size_t receive(std::span<rte_mbuf*> frames) override {
        const size_t count = std::min(frames.size(), end.received.size());
        for (size_t i = 0; i < count; ++i) {
            frames[i] = buffers_.copy_of(end.received[i]).release();
        }
        end.received.erase(end.received.begin(), end.received.begin() + static_cast<ptrdiff_t>(count));
        return count;
    }

    size_t transmit(std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* frame : frames) {
            end.send(packet::flatten(*packet::buffer(frame)));
        }
        return frames.size();
    }

    emulated::raw_port& end;

private:
    packet::pool& buffers_;
};

emulated::node& add_peer(emulated::network& net, const rig_options& options, const wire::endpoint& tester,
                         const wire::endpoint& peer) {
    pipeline::settings host = emulated::host_settings({{"198.18.0.1/24", "2001:db8::1/64"}});
    host.services.listeners = {{"under-test", peer, options.profile, options.listener}};
    emulated::node& node = net.add_node(host);
    if (options.tested == role::client) {
        node.start<load::generator>(0).connect(
            {.servers = {tester},
             .talk = {.request = 100'000, .response = load::endless, .duplex = true, .verify = false},
             .profile = options.profile,
             .total = 1000});
    }
    return node;
}

void tamper_with(emulated::link& link, const tampering& original) {
    const auto by_ports = std::make_shared<std::map<uint32_t, tampering>>();
    for (const bool from_peer : {false, true}) {
        (from_peer ? link.backward : link.forward).filter([=](emulated::frame& frame) {
            if (!frame.tcp) {
                return emulated::fate::pass;
            }
            const uint32_t ports = uint32_t{frame.tcp->source_port} + frame.tcp->destination_port;
            return by_ports->try_emplace(ports, original).first->second(frame, from_peer);
        });
    }
}

}  // namespace

const verdict& run_record::operator[](std::string_view id) const {
    const auto match =
        std::ranges::find(found.rules, id, [](const rule_finding& each) { return each.rule->id; });
    if (match == found.rules.end()) {
        throw std::out_of_range("no rule " + std::string(id));
    }
    return match->verdict;
}

const std::vector<rule>& built_in_rules(role tested) {
    static const std::array parsed{parse_rules("built-in", built_in_rule_text(), role::server),
                                   parse_rules("built-in", built_in_rule_text(), role::client),
                                   parse_rules("built-in", built_in_rule_text(), role::path)};
    return parsed[static_cast<size_t>(tested)];
}

run_record run_rules(const rig_options& options) {
    run_record record{select_rules(built_in_rules(options.tested), options.groups, options.patterns)};
    if (options.patterns.empty() && !options.with_long_rule) {
        std::erase_if(record.rules, [](const rule& each) { return each.id == "byte-counter-wraps"; });
    }
    const wire::ip_prefix near =
        wire::parse_ip_prefix(options.ipv6 ? "2001:db8::2/64" : "198.18.0.2/24").value();
    const wire::ip_prefix far =
        wire::parse_ip_prefix(options.ipv6 ? "2001:db8::1/64" : "198.18.0.1/24").value();
    settings config = options.tester;
    config.target = {far.address, config.target.port != 0 ? config.target.port : config.server_port};

    packet::pool buffers({.buffers = 255, .per_core_cache = 0});
    emulated::network net(1, {.buffers = 2047});
    emulated_queue near_queue(net, buffers);
    emulated_queue far_queue(net, buffers);
    station near_station({&near_queue, {{2, 0, 0, 0, 9, 1}}}, buffers, {.addresses = {near}});
    station far_station({&far_queue, {{2, 0, 0, 0, 9, 2}}}, buffers, {.addresses = {far}});
    emulated::link& link =
        options.tested == role::path
            ? net.connect(near_queue.end, far_queue.end, options.to_peer, options.from_peer)
            : net.connect(near_queue.end,
                          add_peer(net, options, {near.address, config.server_port},
                                   {far.address, config.server_port})
                              .port(),
                          options.to_peer, options.from_peer);
    if (options.tamper) {
        tamper_with(link, options.tamper);
    }

    tester runner(config, record.rules, options.tested == role::client ? nullptr : &near_station,
                  options.tested == role::client ? &near_station
                  : options.tested == role::path ? &far_station
                                                 : nullptr);
    runner.on_frame = [&](instant /*when*/, wire::bytes frame) {
        record.frames.emplace_back(frame.begin(), frame.end());
    };
    for (runner.poll(net.now()); !runner.done(); runner.poll(net.now())) {
        net.run_until([&] { return !near_queue.end.received.empty() || !far_queue.end.received.empty(); },
                      std::max<duration>(runner.next_deadline() - net.now(), 1us));
    }
    record.found = runner.results();
    EXPECT_EQ(net.shut_down(), 0U);
    return record;
}

tcp::profile profile_for(std::string_view group) {
    tcp::profile made;
    made.ecn.ecn_plus_plus = group == "ecn++";
    made.ecn.syn_ect = ecn::syn_strategy::always;
    made.ecn.sce = group == "sce";
    return made;
}

}  // namespace aceline::conform
