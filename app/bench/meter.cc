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

uint64_t hash_of(const wire::ip_address& address, uint16_t port) {
    return fold_multiply(address.words[1] ^ 0x9e3779b97f4a7c15,
                         (address.words[0] + port) ^ 0xbf58476d1ce4e5b9);
}

uint64_t connection_between(uint64_t ours, uint64_t theirs) {
    return (ours * 3 + theirs) | 1;
}

}  // namespace

// The few fields that the meter needs; the options are left unparsed, since the generator's time is short.
struct meter::segment {
    explicit segment(rte_mbuf& whole) : frame(whole) {
        const wire::bytes headers = packet::first_bytes(whole);
        wire::ethernet_header ethernet;
        wire::ip_header header;
        if (wire::parse_ethernet(headers, ethernet) != wire::parse_status::ok || !ethernet.carries_ip() ||
            wire::parse_ip(ethernet.type, headers.subspan(ethernet.length()), header) !=
                wire::parse_status::ok ||
            header.protocol != wire::ip_protocol::tcp || header.fragment ||
            headers.size() < ethernet.length() + header.header_length + wire::tcp_base_length) {
            return;
        }
        ip = packet::data_of(whole) + ethernet.length();
        const uint8_t* start = ip + header.header_length;
        if (headers.size() < ethernet.length() + header.header_length + (size_t{start[12]} >> 4) * 4) {
            return;
        }
        tcp = start;
        source = hash_of(header.source, wire::load16(tcp));
        destination = hash_of(header.destination, wire::load16(tcp + 2));
        flags = wire::load16(tcp + 12) & 0x1ff;
        payload = static_cast<uint32_t>(std::max(header.payload_length - (tcp[12] >> 4) * 4, 0));
        ecn = header.ecn;
    }

    bool is_plain_ack() const {
        using namespace wire::tcp_flag;
        return (flags & (syn | fin | rst | ack)) == ack;
    }

    rte_mbuf& frame;
    uint8_t* ip = nullptr;
    const uint8_t* tcp = nullptr;  // null if it is not TCP
    uint64_t source = 0;           // hashes of address and port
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
