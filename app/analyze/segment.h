// A TCP segment as a capture shows it.
#pragma once

#include "base/counters.h"
#include "drivers/pcap/capture_reader.h"
#include "wire/ip.h"
#include "wire/tcp.h"

namespace aceline::analyze {

enum class encapsulation : uint8_t { snap, pppoe, ip_in_ip, gre, erspan, vxlan, geneve, gtp_u, mpls };

// Where a packet was seen. One file can show the same connection at several such points.
struct vantage {
    enum class heading : uint8_t { unknown, in, out };

    uint32_t interface = 0;     // of the file
    uint32_t device_index = 0;  // of the capturing host, which Linux cooked v2 gives
    std::array<uint16_t, 2> vlans{};
    heading way = heading::unknown;
    uint16_t encapsulations = 0;   // a bit for each
    uint32_t virtual_network = 0;  // of VXLAN or Geneve

    bool is_in(encapsulation kind) const { return (encapsulations >> static_cast<unsigned>(kind) & 1) != 0; }
    friend bool operator==(const vantage&, const vantage&) = default;
    // Where the replies pass, if routing is symmetric.
    vantage reversed() const {
        const heading back = way == heading::in ? heading::out : heading::in;
        return {interface,      device_index,   vlans, way == heading::unknown ? way : back,
                encapsulations, virtual_network};
    }
};

// The IP-ECN fields of a packet in a tunnel.
struct tunnel_fields {
    wire::ecn_codepoint outer;
    wire::ecn_codepoint inner;
};

// Whether a frame is an earlier one seen again.
enum class repetition : uint8_t { none, possible, certain };

struct segment {
    uint64_t frame = 0;
    instant time;
    vantage seen_at;
    wire::ip_header ip;  // in a tunnel, with the IP-ECN field that it will have on leaving
    wire::tcp_header tcp;
    uint32_t ip_offset = 0;   // in the record
    uint32_t tcp_offset = 0;  // in the record
    uint32_t payload = 0;     // on the wire, however much was captured
    uint16_t ip_id = 0;       // 0 for IPv6
    std::optional<tunnel_fields> tunnel;
    repetition repeats = repetition::none;
    bool options_cut = false;
    bool options_blanked = false;  // more NOPs in a row than alignment explains: an option was overwritten

    wire::endpoint source() const { return {ip.source, tcp.source_port}; }
    wire::endpoint destination() const { return {ip.destination, tcp.destination_port}; }
    bool is_syn() const { return tcp.has(wire::tcp_flag::syn) && !tcp.has(wire::tcp_flag::ack); }
    bool is_syn_ack() const { return tcp.has(wire::tcp_flag::syn) && tcp.has(wire::tcp_flag::ack); }
    bool is_pure_ack() const {
        return payload == 0 && !tcp.has(wire::tcp_flag::syn | wire::tcp_flag::fin | wire::tcp_flag::rst);
    }
    bool has_accecn_option() const { return tcp.options.has(wire::tcp_option::accecn); }
    // RFC 2883: the first block is below the ACK, or within the second.
    bool has_duplicate_sack() const {
        const std::span<const wire::sack_block> blocks = tcp.options.sack_blocks();
        return !blocks.empty() &&
               (blocks[0].start.before(tcp.ack) ||
                (blocks.size() > 1 &&
                 blocks[0].start.within(blocks[1].start, blocks[1].end.since(blocks[1].start))));
    }
    // The sequence number after its SYN, payload and FIN.
    seq32 end() const {
        return tcp.seq +
               (payload + (tcp.has(wire::tcp_flag::syn) ? 1 : 0) + (tcp.has(wire::tcp_flag::fin) ? 1 : 0));
    }
};

#define ACELINE_FRAME_KINDS(X)                                            \
    X(tcp, "TCP segments")                                                \
    X(other, "frames of other protocols")                                 \
    X(fragments, "IP fragments, which are not reassembled")               \
    X(too_short, "frames cut off before the end of the fixed TCP header") \
    X(malformed, "frames with an impossible IP or TCP header")            \
    X(unopened, "frames in tunnels that are encrypted or of an unknown kind")
ACELINE_DEFINE_COUNTERS(frame_kind, ACELINE_FRAME_KINDS)

struct link_layer {
    uint32_t length = 0;
    uint16_t type = 0;  // as an EtherType
};

// Reads past any VLAN tags, and adds what they and the header say to `seen_at`. Nothing if it is cut short.
std::optional<link_layer> read_link_layer(const drivers::capture_record& record, vantage& seen_at);

// Fills `decoded` if the result is frame_kind::tcp. Checksums are not looked at: a capture on the sending
// host shows them before the NIC has finished them.
frame_kind decode(const drivers::capture_record& record, segment& decoded);

}  // namespace aceline::analyze
