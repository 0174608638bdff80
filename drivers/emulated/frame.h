// Reading, altering and building whole frames, for emulated links and for tests.
#pragma once

#include <optional>
#include <vector>

#include "packet/buffer.h"
#include "wire/flow_key.h"
#include "wire/ip.h"
#include "wire/tcp.h"

namespace aceline::emulated {

// A parsed view of a frame that is in one unshared mbuf. Every change keeps lengths and checksums right.
class frame {
public:
    explicit frame(rte_mbuf& whole);

    wire::ethernet_header ethernet;
    std::optional<wire::ip_header> ip;
    std::optional<wire::tcp_header> tcp;

    std::span<uint8_t> bytes() const { return {packet::data_of(*mbuf_), mbuf_->data_len}; }
    // What follows the last header that was parsed, without Ethernet padding.
    std::span<uint8_t> payload() const;
    uint32_t ip_length() const { return ip ? uint32_t{ip->header_length} + ip->payload_length : 0; }

    bool is_syn() const { return has_handshake_flags(wire::tcp_flag::syn); }
    bool is_syn_ack() const { return has_handshake_flags(wire::tcp_flag::syn | wire::tcp_flag::ack); }
    bool has_data() const { return tcp && ip->payload_length > tcp->parsed_length; }
    bool is_pure_ack() const { return has_handshake_flags(wire::tcp_flag::ack) && !has_data(); }
    bool has_accecn_option() const { return tcp && tcp->options.has(wire::tcp_option::accecn); }
    bool checksums_valid() const;
    // As the receiver sees it, on its port 0. The ports are zero unless it is TCP or UDP.
    wire::flow_key key() const;
    // The same for all frames of one direction of a flow.
    uint32_t flow_hash() const;

    void set_ecn(wire::ecn_codepoint codepoint);
    void set_ace(uint32_t value);
    // Writes `tcp` back after it, or the payload, was changed. Options that wire/tcp.h cannot write are lost.
    void rewrite_tcp();

private:
    bool has_handshake_flags(uint16_t flags) const {
        using namespace wire::tcp_flag;
        return tcp && (tcp->flags & (syn | ack | fin | rst)) == flags;
    }
    uint8_t* ip_start() const { return packet::data_of(*mbuf_) + ethernet.length(); }

    rte_mbuf* mbuf_;
};

// The builders fill in the EtherType, the protocol, lengths and checksums.
struct addressing {
    wire::ethernet_header ethernet;
    wire::ip_header ip;
};

// The way back to whoever sent `arrived`, which must be IP.
addressing reply_to(const frame& arrived);

std::vector<uint8_t> make_tcp_frame(const addressing& way, const wire::tcp_header& header,
                                    wire::bytes payload = {});
std::vector<uint8_t> make_udp_frame(const addressing& way, uint16_t source_port, uint16_t destination_port,
                                    wire::bytes payload);
// ICMP or ICMPv6, by the family. `rest` is the second word of its header.
std::vector<uint8_t> make_icmp_frame(const addressing& way, uint8_t type, uint8_t code, uint32_t rest,
                                     wire::bytes payload);
// "Fragmentation needed" or "packet too big", quoting `offender`.
std::vector<uint8_t> make_too_big_frame(const frame& offender, uint32_t mtu);

}  // namespace aceline::emulated
