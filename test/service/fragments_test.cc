// TCP that a hop has cut into IP fragments.
#include "test/service/rig.h"

namespace aceline::service::test {
namespace {

using frame_bytes = std::vector<uint8_t>;
using wire::ecn_codepoint;

// Cuts an untagged packet into fragments with `size` bytes of its payload each.
std::vector<frame_bytes> fragments_of(const frame& whole, uint32_t size, uint16_t id) {
    const bool v4 = whole.ip->source.is_v4();
    const uint32_t data_at = 14 + whole.ip->header_length;
    std::vector<frame_bytes> made;
    for (uint32_t offset = 0; offset < whole.ip->payload_length; offset += size) {
        const uint32_t length = std::min(size, whole.ip->payload_length - offset);
        const uint32_t more = offset + length < whole.ip->payload_length ? 1 : 0;
        frame_bytes& part = made.emplace_back(whole.bytes().begin(), whole.bytes().begin() + data_at);
        if (v4) {
            wire::store16(&part[16], 20 + length);
            wire::store32(&part[18], uint32_t{id} << 16 | more << 13 | offset / 8);
            wire::set_ipv4_checksum(&part[14]);
        } else {
            part.resize(data_at + 8);
            wire::store16(&part[18], 8 + length);
            part[data_at] = std::exchange(part[20], 44);
            wire::store16(&part[data_at + 2], offset | more);
            wire::store32(&part[data_at + 4], id);
        }
        const auto data = whole.bytes().subspan(data_at + offset, length);
        part.insert(part.end(), data.begin(), data.end());
    }
    return made;
}

void set_ecn(frame_bytes& part, ecn_codepoint mark) {
    wire::set_traffic_class(&part[14], static_cast<uint8_t>(mark));
}

// From now on the channel cuts data segments, and lets `alter` change each set of fragments.
void fragment_on(emulated::channel& hop, uint32_t size,
                 const std::function<void(std::vector<frame_bytes>&)>& alter = {}) {
    hop.filter([&hop, size, alter, id = uint16_t{0}](const frame& sent) mutable {
        if (!sent.has_data() || sent.ip->payload_length <= size) {
            return fate::pass;
        }
        std::vector<frame_bytes> parts = fragments_of(sent, size, ++id);
        if (alter) {
            alter(parts);
        }
        for (const frame_bytes& part : parts) {
            hop.inject(part);
        }
        return fate::drop;
    });
}

class inline_fragments : public inline_rig {
protected:
    uint64_t pipeline_count(std::string_view name) const { return box->counter("pipeline", name); }
};

class inline_fragments_steered : public inline_fragments,
                                 public testing::WithParamInterface<std::pair<unsigned, emulated::steering>> {
};

TEST_P(inline_fragments_steered, split_flows_complete_whatever_the_size_and_order) {
    start({.workers = GetParam().first, .rss = GetParam().second});
    random_source random(1);
    fragment_on(wan->backward, 1376);
    fragment_on(lan->forward, 104, [&](std::vector<frame_bytes>& parts) {
        parts.push_back(parts[1]);
        for (size_t i = 1; i < parts.size(); ++i) {
            std::swap(parts[i], parts[random.below(i + 1)]);
        }
    });
    for (int i = 0; i < 6; ++i) {
        transfer(i % 2 == 0 ? target : "[2001:db8::9]:80", 10'000);
    }
    EXPECT_EQ(count("split"), 6);
    EXPECT_GE(pipeline_count("reassembled"), 6 * 12);
    EXPECT_EQ(box->counter("tcp", "retransmissions") + server_node->counter("tcp", "retransmissions"), 0);
    expect_all_released();
}

TEST_P(inline_fragments_steered, those_of_bridged_flows_cross_unchanged_and_undelayed) {
    mode().exclude = {{.clients = {prefix("2001:db8::2")}}};
    start({.workers = GetParam().first, .rss = GetParam().second});
    server->listening = {80, 81};
    std::multiset<frame_bytes> entered;
    std::multiset<frame_bytes> left;
    const auto keep_in = [](std::multiset<frame_bytes>& kept) {
        return [&kept](const frame& seen) { kept.emplace(seen.bytes().begin(), seen.bytes().end()); };
    };
    wan->backward.watch_delivered(keep_in(entered));
    lan->backward.watch_sent(keep_in(left));
    fragment_on(wan->backward, 600, [](std::vector<frame_bytes>& parts) { std::swap(parts[0], parts[1]); });
    for (const char* to : {"198.18.0.9:81", "[2001:db8::9]:80"}) {
        const auto [near, far] = open(to);
        far.write(random_text(5000));
        net.run_for(11ms);
        EXPECT_EQ(near.received, random_text(5000));
    }
    EXPECT_TRUE(entered == left);
    EXPECT_EQ(pipeline_count("reassembled"), 0);
}

INSTANTIATE_TEST_SUITE_P(queues, inline_fragments_steered,
                         testing::Values(std::pair{1U, emulated::steering::as_asked},
                                         std::pair{3U, emulated::steering::other_hash}));

TEST_F(inline_fragments, a_mark_on_any_fragment_is_kept) {
    start();
    const auto [near, far] = open(target);
    fragment_on(wan->backward, 600,
                [](std::vector<frame_bytes>& parts) { set_ecn(parts[1], ecn_codepoint::ce); });
    far.write(random_text(1400));
    net.run_for(100ms);
    EXPECT_EQ(near.received.size(), 1400);
    EXPECT_EQ(far.leg.report().reported.ce_bytes, 1400);
}

TEST_F(inline_fragments, inconsistent_and_incomplete_datagrams_are_dropped_and_counted) {
    start();
    const auto [near, far] = open(target);
    const std::vector<std::function<void(std::vector<frame_bytes>&)>> faults{
        [](auto& parts) { parts.pop_back(); }, [](auto& parts) { set_ecn(parts[2], ecn_codepoint::not_ect); },
        [](auto& parts) {
            parts[2][21] -= 1;  // it overlaps the one before
            wire::set_ipv4_checksum(&parts[2][14]);
        }};
    for (const auto& fault : faults) {
        const uint64_t dropped = pipeline_count("drop_tcp_fragment");
        fragment_on(wan->backward, 600, fault);
        far.write(random_text(1400));
        net.run_for(1ms);
        wan->backward.clear_callbacks();
        net.run_for(2s);
        EXPECT_GE(pipeline_count("drop_tcp_fragment"), dropped + 2);
    }
    EXPECT_EQ(pipeline_count("reassembled"), 0);
    EXPECT_EQ(near.received.size(), 3 * 1400);
}

TEST_F(inline_fragments, those_whose_first_never_comes_are_held_within_bounds_and_then_bridged) {
    start();
    net.run_for(3s);
    size_t passed = 0;
    lan->backward.watch_sent([&](const frame&) { ++passed; });
    const emulated::addressing way{{client_node->port().mac(), server_node->port().mac()},
                                   {ip("198.18.0.9"), ip("198.18.0.77")}};
    const packet::buffer whole =
        box->pool().copy_of(emulated::make_tcp_frame(way, {80, 5000}, frame_bytes(100)));
    for (uint16_t id = 0; id < 1000; ++id) {
        wan->backward.inject(fragments_of(frame(*whole), 64, id).back());
    }
    net.run_for(6ms);
    EXPECT_EQ(passed, 1000 - 128);
    net.run_for(50ms);
    EXPECT_EQ(passed, 1000);
}

class proxy_fragments : public proxy_rig {};

TEST_F(proxy_fragments, both_legs_are_reassembled) {
    web().listen = at("[2001:db8::1]:80");
    start({.workers = 3, .rss = emulated::steering::other_hash});
    fragment_on(lan->forward, 1200);
    fragment_on(wan->backward, 8);  // too many for one datagram, unless it is short
    const auto [near, far] = open("[2001:db8::1]:80");
    far.write(random_text(300));
    net.run_for(100ms);
    EXPECT_EQ(near.received, random_text(300));
    wan->backward.clear_callbacks();
    fragment_on(wan->backward, 552);
    finish(near, far, 100'000);
    expect_all_released();
}

}  // namespace
}  // namespace aceline::service::test
