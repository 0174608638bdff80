// The parts of ecn::feedback, each without a connection around it.
#include <gtest/gtest.h>

#include "ecn/accecn_receiver.h"
#include "ecn/accecn_sender.h"
#include "ecn/negotiation.h"

namespace aceline::ecn {
namespace {

class ecn_parts : public testing::Test {
protected:
    static wire::tcp_header with_ace(uint32_t ace) {
        wire::tcp_header header;
        header.set_ace(ace);
        return header;
    }

    policy config;
    worker_state worker{secret{}};
    wire::ip_address remote;
    context with{config, worker, remote, {}};
    path_state path;
};

TEST_F(ecn_parts, path_state_gives_up_ect_and_l4s_on_a_mangling_path) {
    EXPECT_EQ(path.mark_for(packet_kind::data), codepoint::not_ect);
    path.on_mode_agreed(config, mode::accecn, true);
    path.fall_back(with, fallback::option_lost);
    EXPECT_EQ(path.mark_for(packet_kind::data), codepoint::ect1);
    path.fall_back(with, fallback::ecn_mangled);
    EXPECT_EQ(path.mark_for(packet_kind::data), codepoint::not_ect);
    EXPECT_FALSE(path.uses_l4s());
    EXPECT_EQ(path.fallback_names(), (std::vector<std::string_view>{"ecn_mangled", "option_lost"}));
}

TEST_F(ecn_parts, negotiation_keeps_its_first_decision) {
    negotiation server;
    server.open_passive(with, path, {}, with_ace(accecn_syn_flags), codepoint::ect1);
    wire::tcp_header syn_ack;
    server.stamp_syn_ack(path, syn_ack);
    EXPECT_EQ(syn_ack.ace(), 0b011);
    EXPECT_TRUE(server.on_further_syn(with, path, with_ace(plain_flags), codepoint::not_ect));
    EXPECT_EQ(server.agreed(), mode::accecn);
    EXPECT_FALSE(server.on_further_syn(with, path, with_ace(classic_syn_flags), codepoint::not_ect));
}

TEST_F(ecn_parts, accecn_receiver_uses_the_handshake_encoding_once) {
    accecn_receiver receiver(true);
    receiver.on_syn_ack(with_ace(0b010), codepoint::ect0);
    wire::tcp_header ack;
    receiver.write(ack, {}, {});
    EXPECT_EQ(ack.ace(), 0b100);
    receiver.write(ack, {}, {});
    EXPECT_EQ(ack.ace(), initial_ace);
}

TEST_F(ecn_parts, accecn_sender_reads_ace_as_a_counter_after_the_handshake) {
    accecn_sender sender(with);
    mark_counts reported;
    sender.on_bare_handshake_ack(with, path, 0b010);
    EXPECT_EQ(sender.on_ack(with, path, with_ace(0b010), {}, reported).ce_packets, 0U);
    const ack_facts two{.delivered_bytes = 2000, .delivered_segments = 2, .mss = 1000, .advances = true};
    EXPECT_EQ(sender.on_ack(with, path, with_ace(initial_ace + 2), two, reported).ce_packets, 2U);
}

}  // namespace
}  // namespace aceline::ecn
