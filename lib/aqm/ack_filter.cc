#include "aqm/ack_filter.h"

#include "wire/ip.h"
#include "wire/tcp.h"

namespace aceline::aqm {
namespace {

// An ACK that covers eight segments leaves the sender unsure whether ACE has wrapped. The filter does not
// know the segment size, and takes that of the least IPv6 MTU.
constexpr uint32_t most_covered = 8 * 1208 - 1;

struct pure_ack {
    wire::ip_header ip;
    wire::tcp_header tcp;
};

// Only an ACK that says nothing but its number, window, timestamps and ECN feedback.
std::optional<pure_ack> parse_pure_ack(const queued_frame& frame) {
    constexpr uint32_t longest = wire::ipv6_header_length + wire::tcp_base_length + wire::tcp_option_space;
    if (frame.ip_offset == 0 || frame.length > frame.ip_offset + longest) {
        return std::nullopt;
    }
    pure_ack ack;
    const wire::bytes packet = packet::first_bytes(*frame.mbuf).subspan(frame.ip_offset);
    if (wire::parse_ip(wire::ether_type_of(packet.data()), packet, ack.ip) != wire::parse_status::ok ||
        ack.ip.protocol != wire::ip_protocol::tcp || ack.ip.fragment ||
        ack.ip.header_length != wire::ip_header_length_for(ack.ip.source) ||
        wire::parse_tcp(packet.subspan(ack.ip.header_length), ack.tcp) != wire::parse_status::ok) {
        return std::nullopt;
    }
    constexpr uint8_t understood = wire::tcp_option::timestamps | wire::tcp_option::accecn;
    const bool plain = ack.tcp.parsed_length == ack.ip.payload_length &&
                       (ack.tcp.flags & ~wire::tcp_flag::ace) == wire::tcp_flag::ack &&
                       (ack.tcp.options.present & ~understood) == 0 && ack.tcp.options.sack_count == 0 &&
                       ack.ip.ecn != wire::ecn_codepoint::ce;
    return plain ? std::optional(ack) : std::nullopt;
}

// Equal flags keep ACE, ECE and ESCE as they were for every byte; the option's counters are running totals.
bool supersedes(const pure_ack& newer, const pure_ack& older) {
    const wire::tcp_options& new_options = newer.tcp.options;
    const wire::tcp_options& old_options = older.tcp.options;
    const bool same_flow = newer.ip.source == older.ip.source &&
                           newer.ip.destination == older.ip.destination &&
                           newer.tcp.source_port == older.tcp.source_port &&
                           newer.tcp.destination_port == older.tcp.destination_port;
    const bool same_counters =
        !old_options.has(wire::tcp_option::accecn) ||
        (new_options.accecn.order1 == old_options.accecn.order1 &&
         new_options.accecn.field_count == old_options.accecn.field_count &&
         new_options.accecn.get(wire::accecn_field::ce) == old_options.accecn.get(wire::accecn_field::ce));
    return same_flow && newer.tcp.seq == older.tcp.seq && newer.tcp.ack.after(older.tcp.ack) &&
           newer.tcp.flags == older.tcp.flags && newer.ip.ecn == older.ip.ecn &&
           newer.ip.dscp == older.ip.dscp && new_options.present == old_options.present && same_counters;
}

}  // namespace

queued_frame* ack_filter::redundant_before(const queued_frame& arriving) {
    flow& slot = flows_[arriving.flow_hash % flows_.size()];
    const std::optional<pure_ack> newer = parse_pure_ack(arriving);
    arriving_ack_ = newer ? std::optional(newer->tcp.ack) : std::nullopt;
    // `last` must itself acknowledge new data: a duplicate ACK is a signal of loss.
    if (!newer || slot.known < 2 || slot.flow_hash != arriving.flow_hash ||
        !slot.newest.after(slot.covers_from) || newer->tcp.ack.since(slot.covers_from) > most_covered) {
        return nullptr;
    }
    queued_frame& queued = *slot.last;
    if (&queued == &arriving || queued.mbuf == nullptr || queued.flow_hash != arriving.flow_hash ||
        queued.length != arriving.length || queued.ip_offset != arriving.ip_offset ||
        std::memcmp(packet::data_of(*queued.mbuf), packet::data_of(*arriving.mbuf), queued.ip_offset) != 0) {
        return nullptr;
    }
    const std::optional<pure_ack> older = parse_pure_ack(queued);
    if (!older || !supersedes(*newer, *older)) {
        return nullptr;
    }
    slot.newest = newer->tcp.ack;
    return &queued;
}

void ack_filter::on_queued(queued_frame& frame) {
    flow& slot = flows_[frame.flow_hash % flows_.size()];
    if (arriving_ack_) {
        const bool continues = slot.known != 0 && slot.flow_hash == frame.flow_hash;
        slot = {&frame, frame.flow_hash, *arriving_ack_, slot.newest,
                static_cast<uint8_t>(continues ? 2 : 1)};
    } else if (slot.flow_hash == frame.flow_hash) {
        slot.known = 0;  // no later ACK may overtake this frame
    }
}

}  // namespace aceline::aqm
