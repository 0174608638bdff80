#include "base/random.h"
#include "test/aqm/link_rig.h"
#include "wire/tcp.h"

namespace aceline::aqm::test {
namespace {

class ack_path {
public:
    ack_path() {
        link_.on_delivery = [this](const label& /*sent*/, const wire::ip_header& /*ip*/,
                                   wire::bytes segment) {
            ASSERT_EQ(wire::parse_tcp(segment, delivered_.emplace_back()), wire::parse_status::ok);
        };
    }

    void send(const wire::tcp_header& header, ecn_codepoint ecn = ecn_codepoint::not_ect,
              uint32_t payload = 0) {
        std::array<uint8_t, 60> bytes{};
        wire::write_tcp(bytes.data(), header, header.written_length());
        link_.send({.length = 34 + header.written_length() + payload,
                    .ecn = ecn,
                    .protocol = wire::ip_protocol::tcp},
                   0, origin::forwarded, bytes);
    }

    const std::vector<wire::tcp_header>& run(duration span = 10s) {
        link_.run(span);
        return delivered_;
    }

private:
    link_rig link_{{.rate = megabits(1), .buffer = 10s, .ack_filter = true}};
    std::vector<wire::tcp_header> delivered_;
};

wire::tcp_header ack_of(uint32_t segments, uint32_t ace = 0) {
    wire::tcp_header header{.ack = seq32{0xffff'0000} + segments * 1448, .flags = wire::tcp_flag::ack};
    header.set_ace(ace);
    return header;
}

TEST(ack_filter, thins_plain_acks_but_none_comes_to_cover_eight_segments) {
    ack_path path;
    for (uint32_t i = 0; i <= 60; ++i) {
        path.send(ack_of(i));
    }
    const auto& delivered = path.run();
    ASSERT_EQ(delivered.size(), 11);
    for (uint32_t i = 0; i < delivered.size(); ++i) {
        EXPECT_EQ(delivered[i].ack, ack_of(6 * i).ack);
    }
}

TEST(ack_filter, keeps_every_ack_that_says_more_than_its_number) {
    const std::vector<std::function<void(ack_path&, uint32_t)>> kinds{
        [](ack_path& path, uint32_t /*i*/) { path.send(ack_of(0)); },
        [](ack_path& path, uint32_t i) { path.send(ack_of(i, i)); },
        [](ack_path& path, uint32_t i) { path.send(ack_of(i), ecn_codepoint::ce); },
        [](ack_path& path, uint32_t i) { path.send(ack_of(i), ecn_codepoint::not_ect, 1); },
        [](ack_path& path, uint32_t i) {
            wire::tcp_header header = ack_of(i);
            header.options.sack_count = 1;
            path.send(header);
        },
        [](ack_path& path, uint32_t i) {
            wire::tcp_header header = ack_of(i);
            header.options.present = wire::tcp_option::accecn;
            header.options.accecn = {.values = {1, i * 1448, 1}, .field_count = 3};
            path.send(header);
        }};
    for (size_t kind = 0; kind < kinds.size(); ++kind) {
        ack_path path;
        for (uint32_t i = 0; i < 20; ++i) {
            kinds[kind](path, i);
        }
        EXPECT_EQ(path.run().size(), 20) << kind;
    }
}

// ESCE and DCTCP's echo speak of the bytes that each ACK newly acknowledges; ACE is a counter.
TEST(ack_filter, the_sender_learns_the_same_from_fewer_acks) {
    for (uint64_t seed = 0; seed < 20; ++seed) {
        random_source random(seed);
        const auto up_to = [&](uint32_t most) { return static_cast<uint32_t>(random.below(most + 1)); };
        ack_path path;
        std::vector<wire::tcp_header> sent;
        for (uint32_t segments = 0, ace = 0; sent.size() < 200; segments += up_to(2)) {
            ace += random.chance(0.2) ? up_to(6) : 0;
            path.send(sent.emplace_back(ack_of(segments, ace)));
            path.run(1us * random.below(300));
        }
        const auto lessons_of = [](const std::vector<wire::tcp_header>& acks) {
            std::array<uint32_t, 10> learnt{};  // bytes for each value of ACE; its steps; duplicate ACKs
            for (size_t i = 1; i < acks.size(); ++i) {
                learnt[acks[i].ace()] += acks[i].ack.since(acks[i - 1].ack);
                learnt[8] += (acks[i].ace() - acks[i - 1].ace()) & 7;
                learnt[9] += acks[i].ack == acks[i - 1].ack ? 1 : 0;
            }
            return learnt;
        };
        EXPECT_EQ(lessons_of(path.run()), lessons_of(sent)) << seed;
        EXPECT_LT(path.run().size(), 170) << seed;
    }
}

}  // namespace
}  // namespace aceline::aqm::test
