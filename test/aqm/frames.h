#pragma once

#include <vector>

#include "aqm/egress.h"
#include "packet/pool.h"
#include "wire/ip.h"

namespace aceline::aqm::test {

using wire::ecn_codepoint;

struct frame_plan {
    uint32_t flow = 1;
    uint32_t length = 1500;
    ecn_codepoint ecn = ecn_codepoint::not_ect;
    uint8_t dscp = 0;
    wire::ip_address destination = *wire::parse_ip_address("198.18.0.2");
    uint16_t vlan = 0;
    uint8_t protocol = wire::ip_protocol::udp;
};

// `payload` follows the IP header; the rest is left as the buffer had it.
inline packet::buffer make_frame(packet::pool& buffers, const frame_plan& plan, wire::bytes payload = {}) {
    packet::buffer frame = buffers.allocate();
    auto* bytes =
        reinterpret_cast<uint8_t*>(rte_pktmbuf_append(frame.get(), static_cast<uint16_t>(plan.length)));
    const wire::ethernet_header ethernet{.vlan = wire::vlan_tags::single(plan.vlan),
                                         .type = wire::ether_type_for(plan.destination)};
    const uint32_t headers = ethernet.length() + wire::ip_header_length_for(plan.destination);
    wire::write_ethernet(bytes, ethernet);
    wire::write_ip(bytes + ethernet.length(), {.source = plan.destination,
                                               .destination = plan.destination,
                                               .payload_length = static_cast<uint16_t>(plan.length - headers),
                                               .protocol = plan.protocol,
                                               .dscp = plan.dscp,
                                               .ecn = plan.ecn});
    std::ranges::copy(payload, bytes + headers);
    return frame;
}

inline settings shaped(std::string_view discipline, bit_rate rate, std::optional<signal> marks = {}) {
    const algorithm aqm = algorithm::named(discipline).value();
    return {.rate = rate, .aqm = aqm, .signal = marks.value_or(aqm.default_signal())};
}

}  // namespace aceline::aqm::test
