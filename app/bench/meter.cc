#include "app/bench/meter.h"

#include <algorithm>
#include <utility>

#include "base/prefetch.h"
#include "packet/buffer.h"
#include "wire/tcp.h"

namespace aceline::bench {
namespace {

// With padding, FCS, preamble and the gap between frames.
uint32_t wire_bytes_of(const rte_mbuf& frame) {
    return std::max<uint32_t>(frame.pkt_len, 60) + 24;
}

// An IPv4 address as it is, and a hash of any other.
uint64_t number_of(const wire::ip_address& address) {
    return address.is_v4() ? wire::load32(reinterpret_cast<const uint8_t*>(address.words.data()) + 12)
                           : address.words[0] * 0x9e3779b97f4a7c15 ^ address.words[1];
}

uint64_t connection_between(uint64_t ours, uint64_t theirs) {
    return fold_multiply(ours ^ 0x9e3779b97f4a7c15, theirs ^ 0xbf58476d1ce4e5b9) | 1;
}

}  // namespace

// The few fields that the meter needs; the options are left unparsed, since the generator's time is short.
struct meter::segment {
    explicit segment(rte_mbuf& whole) : frame(whole) {
        constexpr size_t link_length = wire::ethernet_header::untagged_length;
        constexpr uint8_t ipv4_without_options = 0x45;
        uint8_t* start = packet::data_of(whole);
        uint8_t* header = start + link_length;
        if (whole.data_len >= link_length + wire::ipv4_header_length &&
            wire::load16(header - 2) == wire::ether_type::ipv4 && header[0] == ipv4_without_options &&
            header[9] == wire::ip_protocol::tcp &&
            (wire::load16(header + wire::ipv4_fragmentation_offset) & wire::ipv4_fragment_bits) == 0)
            [[likely]] {
            ecn = static_cast<wire::ecn_codepoint>(header[1] & 3);
            read_tcp(header, wire::ipv4_header_length, wire::load16(header + 2), wire::load32(header + 12),
                     wire::load32(header + 16));
        } else {
            read_any_frame();
        }
    }

    [[gnu::noinline]] void read_any_frame() {
        const wire::bytes headers = packet::first_bytes(frame);
        wire::ethernet_header ethernet;
        wire::ip_header header;
        if (wire::parse_ethernet(headers, ethernet) == wire::parse_status::ok && ethernet.carries_ip() &&
            wire::parse_ip(ethernet.type, headers.subspan(ethernet.length()), header) ==
                wire::parse_status::ok &&
            header.protocol == wire::ip_protocol::tcp && !header.fragment) {
            ecn = header.ecn;
            read_tcp(packet::data_of(frame) + ethernet.length(), header.header_length,
                     header.header_length + header.payload_length, number_of(header.source),
                     number_of(header.destination));
        }
    }

    void read_tcp(uint8_t* header, uint32_t header_length, uint32_t total_length, uint64_t from,
                  uint64_t to) {
        const uint8_t* start = header + header_length;
        const ptrdiff_t room = packet::data_of(frame) + frame.data_len - start;
        if (room < ptrdiff_t{wire::tcp_base_length} || room < ptrdiff_t{start[12] >> 4} * 4) {
            return;
        }
        ip = header;
        tcp = start;
        source = from << 16 ^ from >> 48 ^ wire::load16(tcp);
        destination = to << 16 ^ to >> 48 ^ wire::load16(tcp + 2);
        flags = wire::load16(tcp + 12) & 0x1ff;
        payload = total_length - std::min(total_length, header_length + (tcp[12] >> 4) * 4U);
    }

    bool is_plain_ack() const {
        using namespace wire::tcp_flag;
        return (flags & (syn | fin | rst | ack)) == ack;
    }

    rte_mbuf& frame;
    uint8_t* ip = nullptr;
    const uint8_t* tcp = nullptr;  // null if it is not TCP
    uint64_t source = 0;           // address and port
    uint64_t destination = 0;
    uint32_t payload = 0;
    uint16_t flags = 0;
    wire::ecn_codepoint ecn = wire::ecn_codepoint::not_ect;
};

meter::meter(pipeline::port_queue& port, const settings& config, uint64_t seed)
    : port_(port),
      marking_(config.mark),
      marks_incoming_(!config.may_be_end_to_end()),
      ack_loss_(config.ack_loss),
      random_(seed),
      keeps_ledger_(config.workload != "idle"),
      ledger_(config.mark.codepoint == wire::ecn_codepoint::ce) {}

meter::~meter() {
    rte_pktmbuf_free_bulk(unsent_.data(), static_cast<unsigned>(unsent_.size()));
}

void meter::set_time(instant now) {
    now_ = now;
    flush();
}

void meter::flush() {
    if (!unsent_.empty()) {
        unsent_.erase(unsent_.begin(), unsent_.begin() + static_cast<ptrdiff_t>(port_.transmit(unsent_)));
    }
}

bool meter::mark(segment& data, emulated::marker& pattern) {
    if (!marking_ || !pattern.marks(marking_, data.ecn, random_)) {
        return false;
    }
    const auto marked = (wire::traffic_class_of(data.ip) & ~3) | static_cast<int>(marking_.codepoint);
    wire::set_traffic_class(data.ip, static_cast<uint8_t>(marked),
                            (data.frame.ol_flags & RTE_MBUF_F_TX_IP_CKSUM) == 0);
    data.ecn = marking_.codepoint;
    return true;
}

size_t meter::transmit(std::span<rte_mbuf*> frames) {
    flush();
    if (!unsent_.empty()) {
        return 0;
    }
    for (rte_mbuf* frame : frames) {
        inspect_sent(*frame);
    }
    const std::span<rte_mbuf*> left = frames.subspan(port_.transmit(frames));
    unsent_.assign(left.begin(), left.end());
    return frames.size();
}

void meter::inspect_sent(rte_mbuf& frame) {
    counts_.add(meter_counter::frames_sent);
    counts_.add(meter_counter::wire_bytes_sent, wire_bytes_of(frame));
    segment data(frame);
    if (data.tcp == nullptr) {
        return;
    }
    counts_.add(meter_counter::tcp_sent);
    const bool marked = data.payload != 0 && mark(data, outgoing_marker_);
    if (keeps_ledger_) {
        ledger_.on_sent(connection_between(data.source, data.destination), data.tcp, data.payload, marked,
                        now_);
    }
    counts_.add(meter_counter::segments_sent, data.payload != 0 ? 1 : 0);
    if (marked) {
        counts_.add(meter_counter::marks_sent);
        counts_.add(meter_counter::marked_bytes_sent, data.payload);
    }
    if (data.ecn != wire::ecn_codepoint::ce) {
        constexpr std::array by_codepoint{meter_counter::not_ect_bytes_sent, meter_counter::ect1_bytes_sent,
                                          meter_counter::ect0_bytes_sent};
        counts_.add(by_codepoint[static_cast<size_t>(data.ecn)], data.payload);
    }
}

size_t meter::receive(std::span<rte_mbuf*> frames) {
    size_t kept = 0;
    const std::span<rte_mbuf*> arrived = frames.first(port_.receive(frames));
    std::ranges::for_each(arrived, prefetch_to_write);
    for (const rte_mbuf* frame : arrived) {
        __builtin_prefetch(packet::data_of(*frame));
    }
    for (rte_mbuf* frame : arrived) {
        if (inspect_received(*frame)) {
            frames[kept++] = frame;
        } else {
            rte_pktmbuf_free(frame);
        }
    }
    return kept;
}

bool meter::inspect_received(rte_mbuf& frame) {
    counts_.add(meter_counter::frames_received);
    counts_.add(meter_counter::wire_bytes_received, wire_bytes_of(frame));
    segment arrived(frame);
    if (arrived.payload != 0) {
        counts_.add(meter_counter::segments_received);
        counts_.add(meter_counter::marks_received,
                    marks_incoming_ && mark(arrived, incoming_marker_) ? 1 : 0);
    }
    bool heard = true;
    if (arrived.payload == 0 && arrived.is_plain_ack()) {
        heard = ack_loss_ == 0 || !random_.chance(ack_loss_);
        counts_.add(meter_counter::acks_received);
        counts_.add(meter_counter::drop_ack_loss, heard ? 0 : 1);
    }
    if (keeps_ledger_ && arrived.tcp != nullptr) {
        ledger_.on_received(connection_between(arrived.destination, arrived.source), arrived.tcp,
                            arrived.payload, heard, now_);
    }
    return heard;
}

}  // namespace aceline::bench
