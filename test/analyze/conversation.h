// A connection written out segment by segment, with sequence numbers relative to the ISNs.
#pragma once

#include "captures.h"

namespace aceline::analyze::testing {

using mark = wire::ecn_codepoint;

struct line {
    uint16_t flags = wire::tcp_flag::ack;
    uint8_t ace = 5;
    mark ecn = mark::not_ect;
    uint32_t length = 0;
    std::optional<uint32_t> seq;                      // unset: after all that this end has sent
    std::optional<uint32_t> ack;                      // unset: all that the other has
    std::optional<std::array<uint32_t, 3>> counters;  // EE0B, ECEB, EE1B
    octets raw_options;
};

class conversation {
public:
    static constexpr uint32_t mss = 1000;

    explicit conversation(const char* client = "198.18.0.2:40000", const char* server = "198.18.0.1:80")
        : ends_{*wire::parse_endpoint(client), *wire::parse_endpoint(server)} {}

    // Both return the frame's number.
    uint64_t client(const line& what) { return add(0, what); }
    uint64_t server(const line& what) { return add(1, what); }

    conversation& handshake(uint8_t syn, uint8_t syn_ack, uint8_t third, bool with_option = false) {
        using namespace wire::tcp_flag;
        const auto counters = with_option ? std::optional(std::array<uint32_t, 3>{1, 0, 1}) : std::nullopt;
        client({.flags = wire::tcp_flag::syn, .ace = syn});
        server({.flags = wire::tcp_flag::syn | ack, .ace = syn_ack, .counters = counters});
        client({.ace = third, .counters = counters});
        return *this;
    }
    conversation& accecn(bool with_option) { return handshake(0b111, 0b010, 0b010, with_option); }
    conversation& classic() { return handshake(0b011, 0b001, 0); }
    void upload(uint32_t segments, mark ecn, uint8_t ace = 5) {
        for (uint32_t i = 0; i < segments; ++i) {
            client({.ace = ace, .ecn = ecn, .length = mss});
        }
    }

    // Raw IP, a millisecond apart.
    octets file(size_t snap = SIZE_MAX) const {
        file_builder builder;
        builder.pcap(101);
        for (size_t i = 0; i < packets.size(); ++i) {
            builder.record(i * 1ms, packets[i], snap);
        }
        return builder.file;
    }
    connection_result result() const { return audit(file()).connections.at(0); }

    std::vector<octets> packets;

private:
    uint64_t add(size_t from, const line& what) {
        constexpr std::array<seq32, 2> isns{{{0xffff'f000}, {7000}}};
        const uint32_t seq = what.seq.value_or(next_[from]);
        wire::tcp_header tcp{ends_[from].port, ends_[1 - from].port,
                             isns[from] + seq, isns[1 - from] + what.ack.value_or(next_[1 - from]),
                             what.flags,       65535};
        tcp.set_ace(what.ace);
        if (tcp.has(wire::tcp_flag::syn)) {
            tcp.options.present = wire::tcp_option::mss;
            tcp.options.mss = mss;
        }
        if (what.counters) {
            tcp.options.present |= wire::tcp_option::accecn;
            tcp.options.accecn = {*what.counters, 3};
        }
        const auto header_length = static_cast<uint32_t>(tcp.written_length() + what.raw_options.size());
        const wire::ip_header ip{.source = ends_[from].address,
                                 .destination = ends_[1 - from].address,
                                 .payload_length = static_cast<uint16_t>(header_length + what.length),
                                 .protocol = wire::ip_protocol::tcp,
                                 .ecn = what.ecn};
        const uint32_t ip_length = wire::ip_header_length_for(ip.source);
        octets& packet = packets.emplace_back(ip_length + ip.payload_length);
        wire::write_ip(packet.data(), ip);
        wire::write_tcp(&packet[ip_length], tcp, header_length);
        std::ranges::copy(what.raw_options, packet.begin() + ip_length + tcp.written_length());
        next_[from] = std::max(
            next_[from], seq + what.length + (tcp.has(wire::tcp_flag::syn | wire::tcp_flag::fin) ? 1 : 0));
        return packets.size();
    }

    std::array<wire::endpoint, 2> ends_;
    std::array<uint32_t, 2> next_{};
};

}  // namespace aceline::analyze::testing
