// The TCP header and the options we understand.
#pragma once

#include <array>
#include <optional>

#include "base/seq32.h"
#include "wire/bytes.h"
#include "wire/parse_status.h"

namespace aceline::wire {

namespace tcp_flag {
inline constexpr uint16_t fin = 0x001;
inline constexpr uint16_t syn = 0x002;
inline constexpr uint16_t rst = 0x004;
inline constexpr uint16_t psh = 0x008;
inline constexpr uint16_t ack = 0x010;
inline constexpr uint16_t urg = 0x020;
inline constexpr uint16_t ece = 0x040;
inline constexpr uint16_t cwr = 0x080;
inline constexpr uint16_t ae = 0x100;
inline constexpr unsigned ace_shift = 6;
inline constexpr uint16_t ace = ae | cwr | ece;
}  // namespace tcp_flag

// Bits of tcp_options::present.
namespace tcp_option {
inline constexpr uint8_t mss = 0x01;
inline constexpr uint8_t window_scale = 0x02;
inline constexpr uint8_t sack_permitted = 0x04;
inline constexpr uint8_t timestamps = 0x08;
inline constexpr uint8_t accecn = 0x10;
inline constexpr uint8_t authentication = 0x20;  // TCP-MD5 or TCP-AO; never written
inline constexpr uint8_t multipath = 0x40;       // never written
inline constexpr uint8_t unknown = 0x80;         // never written
}  // namespace tcp_option

inline constexpr uint32_t tcp_base_length = 20;
inline constexpr uint32_t tcp_option_space = 40;
inline constexpr uint32_t tcp_checksum_offset = 16;
inline constexpr uint32_t padded_timestamps_length = 12;

// The byte counters, numbered as order 0 sends them.
enum class accecn_field : uint8_t { ect0 = 0, ce = 1, ect1 = 2 };

// RFC 9768 section 3.2.3: the first `field_count` counters of the chosen order, 24 bits each.
struct accecn_option {
    std::array<uint32_t, 3> values{};  // in the order of the wire
    uint8_t field_count = 0;
    bool order1 = false;
    bool experimental = false;  // arrived as kind 254 (RFC 6994); never written
    // The 2014 design's option instead (kind 254, 0xACCE): no fields, and SupAccECN in values[0].
    bool supplement = false;

    constexpr size_t position_of(accecn_field field) const {
        return order1 ? 2 - static_cast<size_t>(field) : static_cast<size_t>(field);
    }
    constexpr std::optional<uint32_t> get(accecn_field field) const {
        return position_of(field) < field_count ? std::optional(values[position_of(field)]) : std::nullopt;
    }
    constexpr uint32_t length() const { return supplement ? 6 : 2 + 3 * uint32_t{field_count}; }
};

struct sack_block {
    seq32 start;
    seq32 end;
};

struct tcp_options {
    uint8_t present = 0;
    uint8_t sack_count = 0;
    uint16_t mss = 0;
    uint32_t timestamp = 0;
    uint32_t timestamp_echo = 0;
    accecn_option accecn;
    uint8_t window_scale = 0;
    bool multipath_join = false;  // with `multipath`: any subtype but MP_CAPABLE (RFC 8684 section 3.2)
    std::array<sack_block, 4> sack{};

    constexpr bool has(uint8_t option) const { return (present & option) != 0; }
    std::span<const sack_block> sack_blocks() const { return {sack.data(), sack_count}; }

    // Options are packed without padding between them, so that timestamps, two SACK blocks and a whole AccECN
    // option fit together.
    constexpr uint32_t unpadded_length() const {
        return (has(tcp_option::mss) ? 4 : 0) + (has(tcp_option::window_scale) ? 3 : 0) +
               (has(tcp_option::sack_permitted) ? 2 : 0) + (has(tcp_option::timestamps) ? 10 : 0) +
               (has(tcp_option::accecn) ? accecn.length() : 0) + (sack_count != 0 ? 2 + 8 * sack_count : 0);
    }
    constexpr uint32_t length() const { return (unpadded_length() + 3) & ~3U; }
};

struct tcp_header {
    uint16_t source_port = 0;
    uint16_t destination_port = 0;
    seq32 seq;
    seq32 ack;
    uint16_t flags = 0;
    uint16_t window = 0;
    uint16_t urgent = 0;
    uint8_t parsed_length = 0;  // set by parse_tcp, ignored by write_tcp
    tcp_options options;

    constexpr bool has(uint16_t any_flag) const { return (flags & any_flag) != 0; }
    // AE, CWR and ECE as one number.
    constexpr uint8_t ace() const { return (flags >> tcp_flag::ace_shift) & 7; }
    constexpr void set_ace(uint32_t value) {
        flags = static_cast<uint16_t>((flags & ~tcp_flag::ace) | (value & 7) << tcp_flag::ace_shift);
    }
    constexpr uint32_t written_length() const { return tcp_base_length + options.length(); }
};

// Adds to `options`. A known option of the wrong length is ignored; one that overruns the header is an error.
parse_status parse_tcp_options(bytes data, tcp_options& options);
// Writes options.length() bytes, which must be at most tcp_option_space.
void write_tcp_options(uint8_t* to, const tcp_options& options);

// NOP, NOP, kind 8, length 10: how nearly every segment's options begin (RFC 7323 appendix A).
inline constexpr uint32_t timestamps_prefix = 0x0101080a;

// On drop_short_tcp with at least 20 bytes, the fixed fields are still filled in, for captures cut short.
inline parse_status parse_tcp(bytes segment, tcp_header& header) {
    if (segment.size() < tcp_base_length) {
        return parse_status::drop_short_tcp;
    }
    const uint8_t* from = segment.data();
    header.source_port = load16(from);
    header.destination_port = load16(from + 2);
    header.seq = {load32(from + 4)};
    header.ack = {load32(from + 8)};
    header.flags = load16(from + 12) & 0x1ff;
    header.window = load16(from + 14);
    header.urgent = load16(from + 18);
    header.parsed_length = static_cast<uint8_t>((from[12] >> 4) * 4);
    header.options.present = 0;
    header.options.sack_count = 0;
    if (header.parsed_length < tcp_base_length) {
        return parse_status::drop_bad_tcp_offset;
    }
    if (header.parsed_length > segment.size()) {
        return parse_status::drop_short_tcp;
    }
    bytes options = segment.subspan(tcp_base_length, header.parsed_length - tcp_base_length);
    if (options.size() >= padded_timestamps_length && load32(options.data()) == timestamps_prefix) {
        header.options.present = tcp_option::timestamps;
        header.options.timestamp = load32(&options[4]);
        header.options.timestamp_echo = load32(&options[8]);
        options = options.subspan(padded_timestamps_length);
    }
    return options.empty() ? parse_status::ok : parse_tcp_options(options, header.options);
}

// Writes `length`, which is header.written_length(), bytes with a zero checksum field.
inline void write_tcp(uint8_t* to, const tcp_header& header, uint32_t length) {
    store32(to, uint32_t{header.source_port} << 16 | header.destination_port);
    store32(to + 4, header.seq.raw);
    store32(to + 8, header.ack.raw);
    store32(to + 12, length << 26 | uint32_t{header.flags} << 16 | header.window);
    store32(to + 16, header.urgent);
    if (header.options.present == tcp_option::timestamps && header.options.sack_count == 0) {
        store32(to + 20, timestamps_prefix);
        store32(to + 24, header.options.timestamp);
        store32(to + 28, header.options.timestamp_echo);
    } else if (length > tcp_base_length) {
        write_tcp_options(to + tcp_base_length, header.options);
    }
}

}  // namespace aceline::wire
