// The link-layer, IP and TCP headers of the frames that we send.
#pragma once

#include "offload/tso_rules.h"
#include "packet/buffer.h"
#include "tcp/output.h"

namespace aceline::offload {

// The frame must already ask the NIC for the TCP checksum. With TSO the NIC writes the IPv4 checksums too.
inline void request_tso(rte_mbuf& frame) {
    frame.ol_flags |= RTE_MBUF_F_TX_TCP_SEG;
    if ((frame.ol_flags & RTE_MBUF_F_TX_IPV4) != 0) {
        frame.ol_flags |= RTE_MBUF_F_TX_IP_CKSUM;
        wire::store16(packet::data_of(frame) + frame.l2_len + wire::ipv4_checksum_offset, 0);
    }
}

// Changes one 16-bit word of a finished header. `checksum` is null if the NIC will compute it.
inline void rewrite_word(uint8_t* word, uint32_t value, uint8_t* checksum) {
    const auto before = wire::load_raw<uint16_t>(word);
    wire::store16(word, value);
    if (checksum != nullptr) {
        wire::patch_checksum(checksum, before, wire::load_raw<uint16_t>(word));
    }
}

// Where the headers of one super-segment lie, and which checksums are left to the NIC. Few NICs find the IP
// header behind a shim, so such frames ask for no offload.
class header_layout {
public:
    static constexpr uint32_t max_length = 192;

    header_layout(const packet::path& route, const wire::tcp_header& header, const capabilities& port)
        : v4_(route.key.local_address.is_v4()),
          ip_(wire::ethernet_header::untagged_length + 4 * route.prefix.vlan().count() +
              (route.prefix.has_shim() ? route.prefix.shim().size : 0U)),
          tcp_(ip_ + (v4_ ? wire::ipv4_header_length : wire::ipv6_header_length)),
          length_(tcp_ + header.written_length()),
          sum_ip_(v4_ && (!port.ipv4_checksum || route.prefix.has_shim())),
          sum_tcp_(!port.tcp_checksum || route.prefix.has_shim()) {
        if (!sum_tcp_ || (v4_ && !sum_ip_)) {
            offloads_ = (v4_ ? RTE_MBUF_F_TX_IPV4 : RTE_MBUF_F_TX_IPV6) |
                        (v4_ && !sum_ip_ ? RTE_MBUF_F_TX_IP_CKSUM : 0) |
                        (sum_tcp_ ? 0 : RTE_MBUF_F_TX_TCP_CKSUM);
        }
    }

    uint32_t length() const { return length_; }
    bool v4() const { return v4_; }
    bool sums_tcp() const { return sum_tcp_; }

    // Writes what all wire segments share, with zero for their length, sequence number, flags and checksums.
    void write_shared(uint8_t* to, const packet::path& route, const tcp::outgoing& segments) {
        const wire::flow_key& key = route.key;
        const wire::ethernet_header ethernet{route.remote_mac, route.local_mac, route.prefix.vlan(),
                                             wire::ether_type_for(key.local_address)};
        if (route.prefix.has_shim()) [[unlikely]] {
            wire::write_link_header(to, ethernet, route.prefix.shim(), length_);
            pppoe_ = route.prefix.shim().is_pppoe() ? static_cast<uint8_t>(ethernet.length()) : 0;
        } else {
            wire::write_ethernet(to, ethernet);
        }
        wire::write_ip_without_checksum(to + ip_, {.source = key.local_address,
                                                   .destination = key.remote_address,
                                                   .protocol = wire::ip_protocol::tcp,
                                                   .dscp = segments.dscp,
                                                   .ecn = segments.mark,
                                                   .hop_limit = route.hop_limit,
                                                   .flow_label = route.flow_label});
        wire::write_tcp(to + tcp_, segments.header, length_ - tcp_);
        if (sum_ip_) {
            ip_sum_.add_header(to + ip_, wire::ipv4_header_length);
        }
        if (sum_tcp_) {
            wire::store32(to + tcp_ + 4, 0);
            wire::store32(to + tcp_ + 12, (length_ - tcp_) << 26 | segments.header.window);
            tcp_sum_.add_pseudo_header(key.local_address, key.remote_address, wire::ip_protocol::tcp,
                                       length_ - tcp_);
            tcp_sum_.add_header(to + tcp_, length_ - tcp_);
        }
    }

    // Two moves of a fixed size that overlap are several times faster than a call to memcpy.
    void copy(uint8_t* to, const uint8_t* from) const {
        std::memcpy(to, from, 48);
        if (length_ > 80) {
            std::memcpy(to + 48, from + 48, 32);
            if (length_ > 128) [[unlikely]] {
                std::memcpy(to + 80, from + 80, 48);
            }
            std::memcpy(to + length_ - 48, from + length_ - 48, 48);
        } else {
            std::memcpy(to + length_ - 32, from + length_ - 32, 32);
        }
    }

    // Completes the shared headers at the start of `frame`, whose lengths are set, for one wire segment.
    // `payload_sum` is used only if sums_tcp().
    void finish(rte_mbuf& frame, seq32 seq, uint16_t flags, uint16_t payload_sum) const {
        const auto payload = static_cast<uint16_t>(frame.pkt_len - length_);
        uint8_t* headers = finish_but_tcp_checksum(frame, seq, flags, payload);
        if (sum_tcp_) {
            if (pppoe_ != 0) [[unlikely]] {
                wire::set_pppoe_length(headers, pppoe_, frame.pkt_len);
            }
            wire::checksum sum = tcp_sum_;
            sum.add_raw(uint64_t{__builtin_bswap32(seq.raw)} + __builtin_bswap32(uint32_t{flags} + payload) +
                        payload_sum);
            wire::store_raw(headers + tcp_ + wire::tcp_checksum_offset, sum.field());
        }
    }

    // The same for a super-segment that the NIC is to cut into segments of `mss` bytes.
    void finish_for_tso(rte_mbuf& frame, seq32 seq, uint16_t flags, uint16_t mss) const {
        finish_but_tcp_checksum(frame, seq, flags, mss);
        request_tso(frame);
    }

private:
    uint8_t* finish_but_tcp_checksum(rte_mbuf& frame, seq32 seq, uint16_t flags, uint16_t mss) const {
        uint8_t* headers = packet::data_of(frame);
        if (v4_) {
            wire::store16(headers + ip_ + 2, frame.pkt_len - ip_);
        } else {
            wire::store16(headers + ip_ + 4, frame.pkt_len - tcp_);
        }
        if (sum_ip_) {
            wire::checksum sum = ip_sum_;
            sum.add_number(static_cast<uint16_t>(frame.pkt_len - tcp_));
            wire::store_raw(headers + ip_ + wire::ipv4_checksum_offset, sum.field());
        }
        wire::store32(headers + tcp_ + 4, seq.raw);
        wire::store16(headers + tcp_ + 12, (length_ - tcp_) << 10 | flags);
        frame.ol_flags = offloads_;
        frame.tx_offload = rte_mbuf_tx_offload(ip_, tcp_ - ip_, length_ - tcp_, mss, 0, 0, 0);
        return headers;
    }

    bool v4_;
    uint32_t ip_;
    uint32_t tcp_;
    uint32_t length_;
    bool sum_ip_;
    bool sum_tcp_;
    uint8_t pppoe_ = 0;  // where the PPPoE header lies, if there is one
    uint64_t offloads_ = 0;
    wire::checksum ip_sum_;
    wire::checksum tcp_sum_;
};

// Sets the length in an IP header that starts `length` bytes before the packet's end, and the IPv4 checksum.
inline void set_ip_length(uint8_t* packet, uint32_t length, bool with_checksum) {
    if (packet[0] >> 4 != 4) {
        wire::store16(packet + 4, length - wire::ipv6_header_length);
        return;
    }
    wire::store16(packet + 2, length);
    if (with_checksum) {
        wire::set_ipv4_checksum(packet, (packet[0] & 0xfU) * 4);
    }
}

}  // namespace aceline::offload
