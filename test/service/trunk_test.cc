// Inline mode on one device, between VLAN 10 and VLAN 20. The appliance's second device has no cable.
#include "pipeline/trunk.h"

#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

class one_device : public inline_rig {
protected:
    // The links play the switch: they tag what the hosts send, and deliver to each what has its tag.
    void start_on_trunk(unsigned workers = 1) {
        static constexpr std::array<uint16_t, 2> vlans{10, 20};
        start({.workers = workers,
               .wrap_port = [this](uint16_t port, unsigned worker, const pipeline::port_attachment& device) {
                   return trunks.try_emplace(worker, device, vlans).first->second.attachment_of(port);
               }});
        lan->forward.filter([this](const frame& sent) { return enter(sent, client_tag); });
        wan->backward.filter([this](const frame& sent) { return enter(sent, 0x81000000 | 20); });
        lan->backward.filter([this](const frame& sent) {
            std::vector<uint8_t> plain(sent.bytes().begin(), sent.bytes().end());
            plain.erase(plain.begin() + 12, plain.begin() + 16);
            tags_seen.insert(sent.ethernet.vlan.tags[0]);
            (sent.ethernet.vlan.outer_id() == 10 ? lan->backward : wan->forward).inject(plain);
            return fate::drop;
        });
    }
    fate enter(const frame& sent, uint32_t tag) {
        std::vector<uint8_t> tagged(sent.bytes().begin(), sent.bytes().end());
        tagged.insert(tagged.begin() + 12, 4, 0);
        wire::store32(&tagged[12], tag);
        lan->forward.inject(tagged);
        return fate::drop;
    }

    std::map<unsigned, pipeline::trunk> trunks;
    uint32_t client_tag = 0x81000000 | 10;
    std::set<uint32_t> tags_seen;
};

TEST_F(one_device, splits_and_bridges_between_two_vlans_and_keeps_the_priority) {
    client_tag = 0x88a8a000 | 10;
    start_on_trunk(2);
    server->listening = {80, 81};
    for (const char* to : {"198.18.0.9:80", "[2001:db8::9]:80", "198.18.0.9:81"}) {
        transfer(to, 200'000);
    }
    EXPECT_EQ(count("split"), 2);
    EXPECT_EQ(tags_seen, (std::set<uint32_t>{0x81000000 | 10, 0x88a8a000 | 20}));
}

TEST_F(one_device, each_vlan_has_its_own_shaper) {
    config.ports[0].egress.rate = megabits(8);
    config.ports[1].egress.rate = megabits(2);
    start_on_trunk();
    const auto [near, far] = open(target);
    near.write(random_text(2'000'000));
    far.write(random_text(4'000'000));
    net.run_for(3s);
    EXPECT_NEAR(static_cast<double>(near.received.size()) * 8 / 3, 7.3e6, 0.7e6);
    EXPECT_NEAR(static_cast<double>(far.received.size()) * 8 / 3, 1.7e6, 0.3e6);
}

TEST_F(one_device, our_own_frames_get_one_tag_however_often_they_are_offered) {
    config.net.interfaces = {{.port = 0, .addresses = {prefix("198.18.0.1/24")}},
                             {.port = 1, .addresses = {prefix("198.18.1.1/24")}}};
    config.services.listeners = {
        {"web", at("198.18.0.1:80"), {}, proxy_settings{.servers = {at("198.18.1.2:80")}}}};
    far_settings = emulated::host_settings({{"198.18.1.2/24"}});
    start_on_trunk();
    for (int i = 0; i < 20; ++i) {
        net.after(i * 7ms, [this, i] { box->port(0).set_transmit_ring_full(i % 2 == 0); });
    }
    transfer("198.18.0.1:80", 200'000);
    EXPECT_GT(box->counter("port", "tx_ring_full"), 0);
    EXPECT_EQ(box->counter("tcp", "retransmissions"), 0);
}

TEST_F(one_device, frames_of_other_vlans_are_counted_and_go_nowhere) {
    client_tag = 0x81000000 | 30;
    start_on_trunk();
    client->connect(at(target));
    lan->forward.inject(std::vector<uint8_t>(60, 2));
    net.run_for(100ms);
    EXPECT_GE(trunks.at(0).dropped(), 2);
    EXPECT_EQ(box->worker().report().ports[0].counters.front().value, 0);
    EXPECT_FALSE(tags_seen.contains(0x81000000 | 20));
}

}  // namespace
}  // namespace aceline::service::test
