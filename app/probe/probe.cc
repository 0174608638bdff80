#include "app/probe/probe.h"

#include <algorithm>

#include "base/error.h"
#include "offload/segmenter.h"

namespace aceline::nic {
namespace {

using codepoint = wire::ecn_codepoint;

constexpr uint32_t segment_size = 1000;
constexpr uint32_t tso_train = 4;
constexpr uint32_t lro_train = 8;
constexpr unsigned lro_rounds = 3;  // whether a NIC merges depends on timing
constexpr unsigned most_broken_trials = 8;
constexpr unsigned link_attempts = 12;
constexpr duration patience = 250ms;
constexpr uint16_t discard_port = 9;
constexpr seq32 first_seq{0x10000};
constexpr std::array all_codepoints{codepoint::not_ect, codepoint::ect1, codepoint::ect0, codepoint::ce};

// The ECN fields of one segment.
struct stamp {
    codepoint mark;
    uint8_t ace;
    uint32_t timestamp = 0;  // zero: no option
    uint32_t ce_bytes = 0;   // in an AccECN option with all three fields; zero: none

    bool has_options_of(const stamp& other) const {
        return timestamp == other.timestamp && ce_bytes == other.ce_bytes;
    }
};

wire::tcp_options options_of(const stamp& fields) {
    wire::tcp_options options{.timestamp = fields.timestamp,
                              .timestamp_echo = 1,
                              .accecn = {.values = {1, fields.ce_bytes, 1}, .field_count = 3}};
    options.present = static_cast<uint8_t>((fields.timestamp != 0 ? wire::tcp_option::timestamps : 0) |
                                           (fields.ce_bytes != 0 ? wire::tcp_option::accecn : 0));
    return options;
}

stamp stamp_of(const wire::ip_header& ip, const wire::tcp_header& tcp) {
    const wire::tcp_options& options = tcp.options;
    return {
        ip.ecn, tcp.ace(), options.has(wire::tcp_option::timestamps) ? options.timestamp : 0,
        options.has(wire::tcp_option::accecn) ? options.accecn.get(wire::accecn_field::ce).value_or(0) : 0};
}

// A frame that arrived, with the segments of the train that it holds.
struct sighting {
    stamp fields;
    uint32_t first;
    uint32_t segments;
    uint32_t segments_by_driver;
};

// Sends trains of segments from one port, each train as a flow of its own, and watches the other port.
class cable {
public:
    cable(const pipeline::port_attachment& from, const pipeline::port_attachment& to, packet::pool& buffers,
          const std::function<instant()>& clock)
        : from_(from),
          to_(to),
          buffers_(buffers),
          clock_(clock),
          payload_(tcp::outgoing::max_slices * segment_size) {
        random_source random(1);
        std::ranges::generate(payload_, [&] { return static_cast<uint8_t>(random.next()); });
    }

    // Both return the frames that arrived, or none unless every byte did.
    std::vector<sighting> send_super_segment(bool v4, stamp fields, uint32_t segments) {
        begin_flow(v4);
        offload::capabilities unguarded = from_.offloads;
        unguarded.tso.keeps_cwr = true;
        unguarded.tso.max_buffers = UINT16_MAX;
        build(unguarded, fields, 0, segments);
        return exchange(segments);
    }

    std::vector<sighting> send_train(bool v4, std::span<const stamp> train) {
        begin_flow(v4);
        for (uint32_t i = 0; i < train.size(); ++i) {
            build({}, train[i], i, 1);
        }
        return exchange(static_cast<uint32_t>(train.size()));
    }

private:
    void begin_flow(bool v4) {
        route_.local_mac = from_.mac;
        route_.remote_mac = to_.mac;
        route_.key.local_address = wire::parse_ip_address(v4 ? "198.18.0.1" : "2001:db8::1").value();
        route_.key.remote_address = wire::parse_ip_address(v4 ? "198.18.0.2" : "2001:db8::2").value();
        ++source_port_;
    }

    void build(const offload::capabilities& port, stamp fields, uint32_t first, uint32_t segments) {
        std::vector<packet::slice> slices(segments);
        std::vector<const packet::slice*> payload(segments);
        for (size_t i = 0; i < segments; ++i) {
            slices[i] = packet::slice::of_constant(
                wire::bytes(payload_).subspan((first + i) * segment_size, segment_size));
            payload[i] = &slices[i];
        }
        tcp::outgoing train{.header = {.source_port = source_port_,
                                       .destination_port = discard_port,
                                       .seq = first_seq + first * segment_size,
                                       .ack = first_seq,
                                       .flags = wire::tcp_flag::ack,
                                       .window = UINT16_MAX,
                                       .options = options_of(fields)},
                            .payload = payload,
                            .length = segments * segment_size,
                            .mark = fields.mark};
        train.header.set_ace(fields.ace);
        counters<offload::counter> unused;
        std::array<rte_mbuf*, offload::segmenter::max_frames> frames{};
        const size_t made = offload::segmenter(port, buffers_, unused).for_nic(route_, train, frames.data());
        unsent_.insert(unsent_.end(), frames.begin(), frames.begin() + made);
    }

    std::vector<sighting> exchange(uint32_t segments) {
        std::vector<sighting> seen;
        uint32_t arrived = 0;
        for (const instant limit = clock_() + patience; arrived < segments && clock_() < limit;) {
            const size_t taken = unsent_.empty() ? 0 : from_.queue->transmit(unsent_);
            unsent_.erase(unsent_.begin(), unsent_.begin() + static_cast<ptrdiff_t>(taken));
            std::array<rte_mbuf*, 64> burst{};
            for (rte_mbuf* frame : std::span(burst).first(to_.queue->receive(burst))) {
                const std::optional<sighting> next = examine(*packet::buffer(frame));
                if (next && next->first == arrived) {
                    seen.push_back(*next);
                    arrived += next->segments;
                }
            }
        }
        rte_pktmbuf_free_bulk(unsent_.data(), static_cast<unsigned>(unsent_.size()));
        unsent_.clear();
        return arrived == segments ? seen : std::vector<sighting>{};
    }

    // Empty unless the frame holds whole, intact segments of the current flow.
    std::optional<sighting> examine(rte_mbuf& frame) const {
        const std::vector<uint8_t> whole = packet::flatten(frame);
        wire::ethernet_header ethernet;
        wire::ip_header ip;
        wire::tcp_header tcp;
        constexpr auto ok = wire::parse_status::ok;
        if (parse_ethernet(whole, ethernet) != ok || !ethernet.carries_ip() ||
            parse_ip(ethernet.type, wire::bytes(whole).subspan(ethernet.length()), ip) != ok ||
            ip.source != route_.key.local_address || ip.protocol != wire::ip_protocol::tcp ||
            ethernet.length() + ip.header_length + ip.payload_length > whole.size()) {
            return std::nullopt;
        }
        const wire::bytes segment =
            wire::bytes(whole).subspan(ethernet.length() + ip.header_length, ip.payload_length);
        if (parse_tcp(segment, tcp) != ok || tcp.source_port != source_port_) {
            return std::nullopt;
        }
        wire::checksum sum;
        sum.add_pseudo_header(ip.source, ip.destination, ip.protocol, ip.payload_length);
        sum.add(segment);
        const wire::bytes data = segment.subspan(tcp.parsed_length);
        const size_t offset = tcp.seq.since(first_seq);
        const bool intact = (sum.valid() || (frame.ol_flags & RTE_MBUF_F_RX_L4_CKSUM_GOOD) != 0) &&
                            !data.empty() && offset + data.size() <= payload_.size() &&
                            offset % segment_size == 0 && data.size() % segment_size == 0 &&
                            std::equal(data.begin(), data.end(), &payload_[offset]);
        if (!intact) {
            return std::nullopt;
        }
        const bool sized = (frame.ol_flags & RTE_MBUF_F_RX_LRO) != 0 && frame.tso_segsz != 0;
        return sighting{stamp_of(ip, tcp), static_cast<uint32_t>(offset / segment_size),
                        static_cast<uint32_t>(data.size() / segment_size),
                        sized ? static_cast<uint32_t>((data.size() - 1) / frame.tso_segsz + 1) : 1};
    }

    const pipeline::port_attachment& from_;
    const pipeline::port_attachment& to_;
    packet::pool& buffers_;
    const std::function<instant()>& clock_;
    std::vector<uint8_t> payload_;
    packet::path route_;
    uint16_t source_port_ = 10000;
    std::vector<rte_mbuf*> unsent_;
};

// A link that has just come up may lose its first frames.
void require_link(cable& way) {
    const std::array one{stamp{codepoint::not_ect, 0}};
    for (unsigned attempt = 0; way.send_train(true, one).empty(); ++attempt) {
        if (attempt == link_attempts) {
            throw input_error("no frame crosses between the two ports: join them with a cable");
        }
    }
}

void try_super_segment(cable& way, bool v4, stamp sent, tso_findings& found) {
    const std::vector<sighting> seen = way.send_super_segment(v4, sent, tso_train);
    ++found.trials;
    if (seen.size() != tso_train) {
        ++found.broken;
        return;
    }
    for (const sighting& segment : seen) {
        uint16_t& altered = segment.first == 0               ? found.flags.first
                            : segment.first + 1 == tso_train ? found.flags.last
                                                             : found.flags.middle;
        altered |= static_cast<uint16_t>((segment.fields.ace ^ sent.ace) << wire::tcp_flag::ace_shift);
        found.keeps_ip_ecn = found.keeps_ip_ecn && segment.fields.mark == sent.mark;
        found.keeps_options = found.keeps_options && segment.fields.has_options_of(sent);
    }
}

tso_findings probe_tso(cable& way, const offload::capabilities& port) {
    tso_findings found;
    for (const bool v4 : {true, false}) {
        for (uint8_t ace = 0; ace < 8 && port.segments_tcp(v4) && found.broken < most_broken_trials; ++ace) {
            for (const codepoint mark : all_codepoints) {
                try_super_segment(way, v4, {mark, ace}, found);
                try_super_segment(way, v4, {mark, ace, 1000, 2000}, found);
            }
        }
    }
    // Upwards, and never beyond what the driver allows: too long a chain can hang a NIC.
    found.buffers_tried = std::min<uint16_t>(port.tso.max_buffers, tcp::outgoing::max_slices);
    for (uint16_t buffers = 2; buffers <= found.buffers_tried; ++buffers) {
        if (way.send_super_segment(port.segments_tcp(true), {codepoint::ect0, 0, 1000, 2000}, buffers)
                .size() != buffers) {
            break;
        }
        found.buffers_working = buffers;
    }
    return found;
}

// Every change from one IP-ECN field or ACE value to another, or to itself, and changes of the options:
// halfway, and for one segment.
std::vector<std::vector<stamp>> lro_patterns() {
    std::vector<std::vector<stamp>> patterns;
    const auto add = [&](stamp usual, stamp other) {
        std::vector<stamp> train(lro_train, usual);
        train[lro_train / 2] = other;
        patterns.push_back(train);
        std::fill(train.begin() + lro_train / 2, train.end(), other);
        patterns.push_back(train);
    };
    for (const codepoint usual : all_codepoints) {
        for (const codepoint other : all_codepoints) {
            add({usual, 0}, {other, 0});
            add({usual, 0, 1000}, {other, 0, 1000});
        }
    }
    for (uint8_t usual = 0; usual < 8; ++usual) {
        for (uint8_t other = 0; other < 8; ++other) {
            add({codepoint::ect0, usual}, {codepoint::ect0, other});
            add({codepoint::ect0, usual, 1000}, {codepoint::ect0, other, 1000});
        }
    }
    const stamp timed{codepoint::ect0, 5, 1000};
    const stamp counted{codepoint::ect0, 5, 1000, 2000};
    add(timed, {codepoint::ect0, 5, 1001});
    add(timed, counted);
    add(counted, timed);
    add(counted, counted);
    add(counted, {codepoint::ect0, 5, 1000, 3000});
    return patterns;
}

void try_train(cable& way, bool v4, std::span<const stamp> train, lro_findings& found) {
    const std::vector<sighting> seen = way.send_train(v4, train);
    ++found.trials;
    found.broken += seen.empty() ? 1 : 0;
    for (const sighting& frame : seen) {
        found.merged_frames += frame.segments > 1 ? 1 : 0;
        found.counts_segments = found.counts_segments && frame.segments_by_driver == frame.segments;
        const std::span<const stamp> held = train.subspan(frame.first, frame.segments);
        found.keeps_options = found.keeps_options && frame.fields.ce_bytes == held.back().ce_bytes &&
                              std::ranges::count(held, frame.fields.timestamp, &stamp::timestamp) != 0;
        for (const stamp& sent : held) {
            found.keeps_ip_ecn = found.keeps_ip_ecn && sent.mark == frame.fields.mark;
            found.keeps_ace = found.keeps_ace && sent.ace == frame.fields.ace;
        }
    }
}

lro_findings probe_lro(cable& way) {
    lro_findings found;
    const std::vector<std::vector<stamp>> patterns = lro_patterns();
    for (unsigned round = 0; round < lro_rounds; ++round) {
        for (size_t i = 0; i < patterns.size() && found.broken < most_broken_trials; ++i) {
            try_train(way, true, patterns[i], found);
            try_train(way, false, patterns[i], found);
        }
    }
    return found;
}

}  // namespace

findings probe(const pipeline::port_attachment& subject, const pipeline::port_attachment& witness,
               packet::pool& buffers, const std::function<instant()>& clock) {
    cable outward(subject, witness, buffers, clock);
    cable inward(witness, subject, buffers, clock);
    require_link(outward);
    require_link(inward);
    findings found{.lro = probe_lro(inward)};
    if (subject.offloads.segments_tcp(true) || subject.offloads.segments_tcp(false)) {
        found.tso = probe_tso(outward, subject.offloads);
    }
    return found;
}

}  // namespace aceline::nic
