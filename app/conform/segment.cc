#include "app/conform/segment.h"

#include <fmt/format.h>

namespace aceline::conform {
namespace {

constexpr uint8_t kind_nop = 1;
constexpr uint8_t kind_order0 = 172;
constexpr uint8_t kind_order1 = 174;
constexpr size_t shortest_frame = 60;

// wire::write_tcp knows only the four lengths of RFC 9768, and rules need others too.
std::vector<uint8_t> header_bytes(const segment& leaving) {
    wire::tcp_header header = leaving.header;
    header.options.present &= static_cast<uint8_t>(~wire::tcp_option::accecn);
    std::vector<uint8_t> bytes(header.written_length());
    wire::write_tcp(bytes.data(), header, header.written_length());
    if (leaving.option_length != 0) {
        const wire::accecn_option& option = header.options.accecn;
        const size_t start = bytes.size();
        // A peer that reads the padding as a counter sees a huge one.
        bytes.resize(start + leaving.option_length, 0xff);
        bytes[start] = option.order1 ? kind_order1 : kind_order0;
        bytes[start + 1] = leaving.option_length;
        for (size_t i = 0; i < option.field_count; ++i) {
            wire::store24(&bytes[start + 2 + 3 * i], option.values[i]);
        }
        bytes.resize((bytes.size() + 3) / 4 * 4, kind_nop);
        bytes[12] = static_cast<uint8_t>(bytes.size() << 2 | (bytes[12] & 0x0fU));
    }
    return bytes;
}

// The options have been parsed once, so their lengths are sound.
uint8_t accecn_option_length(wire::bytes options, const wire::tcp_options& parsed) {
    if (!parsed.has(wire::tcp_option::accecn) || parsed.accecn.supplement) {
        return 0;
    }
    for (size_t at = 0; at < options.size() && options[at] != 0;
         at += options[at] == kind_nop ? 1 : options[at + 1]) {
        if (options[at] == kind_order0 || options[at] == kind_order1) {
            return options[at + 1];
        }
    }
    return static_cast<uint8_t>(parsed.accecn.length() + 2);  // an experimental option, with its identifier
}

}  // namespace

std::vector<uint8_t> frame_of(const route& way, const segment& leaving) {
    std::vector<uint8_t> tcp = header_bytes(leaving);
    tcp.insert(tcp.end(), leaving.payload.begin(), leaving.payload.end());
    const wire::ip_header ip{.source = way.local.address,
                             .destination = way.remote.address,
                             .payload_length = static_cast<uint16_t>(tcp.size()),
                             .protocol = wire::ip_protocol::tcp,
                             .dscp = leaving.dscp,
                             .ecn = leaving.ecn};
    wire::store16(tcp.data(), way.local.port);
    wire::store16(&tcp[2], way.remote.port);
    wire::checksum sum;
    sum.add_pseudo_header(ip.source, ip.destination, ip.protocol, ip.payload_length);
    sum.add(tcp);
    wire::store_raw(&tcp[wire::tcp_checksum_offset], sum.field());

    const wire::ethernet_header ethernet{
        .destination = way.remote_mac, .source = way.local_mac, .type = wire::ether_type_for(ip.source)};
    std::vector<uint8_t> frame(ethernet.length() + wire::ip_header_length_for(ip.source));
    wire::write_ethernet(frame.data(), ethernet);
    wire::write_ip(&frame[ethernet.length()], ip);
    frame.insert(frame.end(), tcp.begin(), tcp.end());
    frame.resize(std::max(frame.size(), shortest_frame));
    return frame;
}

std::optional<addressed_segment> segment_in(wire::bytes frame, const wire::frame_headers& headers) {
    const wire::ethernet_header& ethernet = headers.ethernet;
    const wire::ip_header& ip = headers.ip;
    if (!headers.is_tcp() || ip.fragment || ethernet.vlan.count() != 0 ||
        headers.transport_offset() + ip.payload_length > frame.size()) {
        return std::nullopt;
    }
    const wire::bytes tcp = frame.subspan(headers.transport_offset(), ip.payload_length);
    segment seen{.ecn = ip.ecn, .dscp = ip.dscp};
    if (wire::parse_tcp(tcp, seen.header) != wire::parse_status::ok) {
        return std::nullopt;
    }
    const wire::tcp_header& header = seen.header;
    seen.length = static_cast<uint32_t>(tcp.size() - header.parsed_length);
    seen.option_length =
        accecn_option_length(tcp.first(header.parsed_length).subspan(wire::tcp_base_length), header.options);
    return addressed_segment{{ethernet.destination,
                              ethernet.source,
                              {ip.destination, header.destination_port},
                              {ip.source, header.source_port}},
                             seen};
}

std::string describe(const segment& any, seq32 sender_isn, seq32 receiver_isn) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = any.header;
    std::string text = any.has(flag::rst)   ? "RST"
                       : any.has(flag::syn) ? (any.has(flag::ack) ? "SYN/ACK" : "SYN")
                       : any.has(flag::fin) ? "FIN"
                       : any.length != 0    ? "data"
                                            : "ACK";
    text += fmt::format(" seq={}", header.seq.since(sender_isn));
    text += any.length != 0 ? fmt::format(" len={}", any.length) : "";
    text += any.has(flag::ack) ? fmt::format(" ack={}", header.ack.since(receiver_isn)) : "";
    text += fmt::format(" flags={:03b}", header.ace());
    text += any.has(flag::syn) ? "" : fmt::format(" ace={}", header.ace());
    text += fmt::format(" ecn={}", codepoint_names[static_cast<size_t>(any.ecn)]);
    text += any.dscp != 0 ? fmt::format(" dscp={}", any.dscp) : "";
    if (any.option_length != 0) {
        text += fmt::format(" option={:d}:{}", header.options.accecn.order1, any.option_length);
    }
    for (size_t field = 0; field < counter_names.size(); ++field) {
        if (const auto value = any.counter(field)) {
            text += fmt::format(" {}={}", counter_names[field], *value);
        }
    }
    for (const wire::sack_block& block : header.options.sack_blocks()) {
        text += fmt::format(" sack={}-{}", block.start.since(receiver_isn), block.end.since(receiver_isn));
    }
    return text;
}

}  // namespace aceline::conform
