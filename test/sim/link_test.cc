// The emulated link does what its settings say: every other test on virtual time relies on that.
#include <gtest/gtest.h>

#include "drivers/emulated/network.h"
#include "net/stack.h"

namespace aceline::emulated {
namespace {

using wire::ecn_codepoint;
namespace flag = wire::tcp_flag;

class emulated_link : public testing::TestWithParam<const char*> {
protected:
    struct arrival {
        duration at;
        ecn_codepoint ecn;
        wire::tcp_header tcp;
    };

    ~emulated_link() override { EXPECT_EQ(net.shut_down(), 0); }

    link& join(const link_settings& forward) {
        far.on_frame = [this](const frame& got) {
            EXPECT_TRUE(got.checksums_valid());
            arrivals.push_back({net.elapsed(), got.ip->ecn, *got.tcp});
        };
        return net.connect(near, far, forward, {});
    }

    static std::vector<uint8_t> segment(wire::tcp_header header, size_t payload, ecn_codepoint ecn) {
        const wire::ip_address source = wire::parse_ip_address(GetParam()).value();
        wire::ip_address destination = source;
        destination.words[1] ^= uint64_t{1} << 60;
        return make_tcp_frame({.ip = {.source = source, .destination = destination, .ecn = ecn}}, header,
                              std::vector<uint8_t>(payload, 'x'));
    }
    void send(const wire::tcp_header& header, size_t payload = 0, ecn_codepoint ecn = ecn_codepoint::ect0) {
        near.send(segment(header, payload, ecn));
    }
    // Numbered from 0 in their sequence numbers.
    void send_many(uint32_t count, size_t payload = 100) {
        for (uint32_t i = 0; i < count; ++i) {
            send({.seq = {i}, .flags = flag::ack}, payload);
        }
        net.run_for(10s);
    }
    static wire::tcp_header with_option() {
        return {.flags = flag::ack | flag::ae,
                .options = {.present = wire::tcp_option::accecn, .accecn = {{1, 2, 3}, 3}}};
    }
    size_t steps_back() const {
        size_t count = 0;
        for (size_t i = 1; i < arrivals.size(); ++i) {
            count += arrivals[i].tcp.seq.before(arrivals[i - 1].tcp.seq) ? 1 : 0;
        }
        return count;
    }

    network net;
    raw_port& near = net.add_raw_port();
    raw_port& far = net.add_raw_port();
    std::vector<arrival> arrivals;
};

TEST_P(emulated_link, frames_take_their_serialisation_and_the_delay) {
    join({.rate = megabits(10), .delay = 5ms});
    send_many(100, 1000);
    const double each = to_seconds(megabits(10).time_for(segment({}, 1000, {}).size()));
    ASSERT_EQ(arrivals.size(), 100);
    EXPECT_NEAR(to_seconds(arrivals.front().at), 0.005 + each, 1e-6);
    EXPECT_NEAR(to_seconds(arrivals.back().at), 0.005 + 100 * each, 1e-5);
}

TEST_P(emulated_link, a_full_queue_drops) {
    const link& wire = join({.rate = megabits(10), .queue = fifo_queue(20ms)});
    send_many(100, 1000);
    EXPECT_NEAR(to_seconds(arrivals.back().at), 0.020, 0.003);
    EXPECT_EQ(wire.forward.queue_report().value("drop_queue_full"), 100 - arrivals.size());
}

TEST_P(emulated_link, losses_come_at_the_share_and_in_the_runs_asked_for) {
    join({.loss = 0.1, .loss_burst = 4});
    send_many(20'000);
    double runs = 0;
    for (size_t i = 1; i < arrivals.size(); ++i) {
        runs += arrivals[i].tcp.seq.since(arrivals[i - 1].tcp.seq) > 1 ? 1 : 0;
    }
    const auto lost = static_cast<double>(20'000 - arrivals.size());
    EXPECT_NEAR(lost, 2000, 300);
    EXPECT_NEAR(lost / runs, 4, 0.5);
}

TEST_P(emulated_link, jitter_keeps_the_order) {
    join({.rate = megabits(1), .jitter = 5ms});
    send_many(100);
    EXPECT_EQ(steps_back(), 0);
    EXPECT_GT(arrivals.back().at, megabits(1).time_for(100 * segment({}, 100, {}).size()) + 1ms);
}

TEST_P(emulated_link, reorders_and_duplicates) {
    const link& wire = join({.rate = megabits(100), .reorder = 0.05, .duplicate = 0.1});
    send_many(2000);
    EXPECT_NEAR(static_cast<double>(steps_back()), 100, 40);
    EXPECT_NEAR(static_cast<double>(arrivals.size()), 2200, 60);
    EXPECT_EQ(wire.forward.count(link_counter::duplicated), arrivals.size() - 2000);
}

TEST_P(emulated_link, thinning_passes_every_nth_ack_and_the_last) {
    join({.ack_thinning = 4});
    send_many(10, 0);
    ASSERT_EQ(arrivals.size(), 3);
    EXPECT_EQ(arrivals[0].tcp.seq.raw, 3);
    EXPECT_EQ(arrivals[1].tcp.seq.raw, 7);
    EXPECT_EQ(arrivals[2].tcp.seq.raw, 9);
    EXPECT_EQ(arrivals[2].at, 2ms);
}

TEST_P(emulated_link, marks_follow_their_pattern_and_spare_what_is_not_ect) {
    join({.mark = {.every = 5, .burst = 2}});
    send({.flags = flag::ack}, 100, ecn_codepoint::not_ect);
    send({.flags = flag::ack}, 0);
    send_many(11);
    std::string seen;
    for (const arrival& each : arrivals) {
        seen += "-10C"[static_cast<int>(each.ecn)];
    }
    EXPECT_EQ(seen, "-00000CC000CC");
}

TEST_P(emulated_link, a_packet_above_the_mtu_is_answered_unless_icmp_is_filtered) {
    link& wire = join({.mtu = 1280});
    send_many(1, 1400);
    ASSERT_EQ(near.received.size(), 1);
    const packet::buffer answer = shared_buffers(1024).copy_of(near.received.front());
    const std::optional<net::tcp_error> error =
        net::parse_tcp_error(0, *answer, wire::parse_frame(packet::first_bytes(*answer)));
    ASSERT_TRUE(error);
    EXPECT_EQ(error->mtu, 1280);

    wire.change([](link_settings& each) { each.icmp = false; });
    send_many(1, 1400);
    EXPECT_EQ(near.received.size(), 1);
    EXPECT_TRUE(arrivals.empty());
}

TEST_P(emulated_link, a_middlebox_bleaches_and_strips) {
    join({.middlebox = {
              .set_ecn = ecn_codepoint::not_ect, .zero_ace = true, .accecn_option = option_fault::strip}});
    send(with_option(), 99);
    net.run_for(1ms);
    ASSERT_EQ(arrivals.size(), 1);
    EXPECT_EQ(arrivals[0].ecn, ecn_codepoint::not_ect);
    EXPECT_EQ(arrivals[0].tcp.ace(), 0);
    EXPECT_FALSE(arrivals[0].tcp.options.has(wire::tcp_option::accecn));
}

TEST_P(emulated_link, a_middlebox_zeroes_or_drops_the_option) {
    link& wire = join({.middlebox = {.accecn_option = option_fault::zero}});
    send(with_option());
    wire.change([](link_settings& each) { each.middlebox.accecn_option = option_fault::drop; });
    send(with_option());
    wire.change([](link_settings& each) { each.middlebox = {.drop_ae = true}; });
    send(with_option());
    net.run_for(1ms);
    ASSERT_EQ(arrivals.size(), 1);
    EXPECT_EQ(arrivals[0].tcp.options.accecn.get(wire::accecn_field::ce), 0);
}

TEST_P(emulated_link, a_middlebox_resets_or_mirrors_a_syn_with_ae) {
    link& wire = join({.middlebox = {.syn_with_ae = syn_fault::reset}});
    std::vector<uint16_t> answers;
    near.on_frame = [&](const frame& got) { answers.push_back(got.tcp->flags); };
    const wire::tcp_header syn{.source_port = 7, .seq = {41}, .flags = flag::syn | flag::ace};
    send(syn);
    net.run_for(1ms);
    wire.change([](link_settings& each) { each.middlebox.syn_with_ae = syn_fault::mirror; });
    send(syn);
    far.send(segment({.destination_port = 7, .ack = {42}, .flags = flag::syn | flag::ack}, 0, {}));
    net.run_for(1ms);
    ASSERT_EQ(arrivals.size(), 1);
    EXPECT_EQ(arrivals[0].tcp.flags, flag::syn);
    EXPECT_EQ(answers, (std::vector<uint16_t>{flag::rst | flag::ack, flag::syn | flag::ack | flag::ace}));
}

INSTANTIATE_TEST_SUITE_P(families, emulated_link, testing::Values("198.18.0.2", "2001:db8::2"),
                         [](const auto& each) { return each.index == 0 ? "ipv4" : "ipv6"; });

TEST(emulated_network, notices_a_leaked_buffer) {
    network net;
    const packet::buffer kept = net.add_node(host_settings({{"198.18.0.2/24"}})).pool().allocate();
    EXPECT_EQ(net.shut_down(), 1);
}

}  // namespace
}  // namespace aceline::emulated
