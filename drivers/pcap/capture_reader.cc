#include "drivers/pcap/capture_reader.h"

#include <fmt/core.h>

#include <array>
#include <string_view>

#include "base/error.h"

namespace aceline::drivers {
namespace {

using namespace std::string_view_literals;

constexpr uint32_t pcap_microseconds = 0xa1b2c3d4;
constexpr uint32_t pcap_nanoseconds = 0xa1b23c4d;
constexpr uint32_t pcapng_byte_order = 0x1a2b3c4d;
constexpr size_t pcap_header_length = 24;
constexpr size_t pcap_record_header_length = 16;
constexpr size_t block_framing_length = 12;
constexpr uint32_t longest_record = 16 << 20;
constexpr size_t most_interfaces = 1 << 16;
constexpr uint64_t nanoseconds_per_second = 1'000'000'000;
// The year 2242: differences of such times, and a timeout added to one, still fit.
constexpr int64_t latest_second = int64_t{1} << 33;

namespace block {
constexpr uint32_t section = 0x0a0d0d0a;
constexpr uint32_t interface = 1;
constexpr uint32_t obsolete_packet = 2;
constexpr uint32_t simple_packet = 3;
constexpr uint32_t enhanced_packet = 6;
constexpr uint32_t journal_entry = 9;
constexpr uint32_t custom = 0xbad;
constexpr uint32_t custom_not_to_copy = 0x40000bad;
}  // namespace block

namespace interface_option {
constexpr uint16_t name = 2;
constexpr uint16_t time_resolution = 9;
constexpr uint16_t time_offset = 14;
}  // namespace interface_option

std::string describe_foreign_file(wire::bytes start) {
    constexpr auto pipe_it = ": decompress it into `aceline analyze -`"sv;
    constexpr auto convert_it = ": convert it with `editcap -F pcapng`"sv;
    constexpr std::array<std::array<std::string_view, 3>, 9> formats{{
        {"\x28\xb5\x2f\xfd", "compressed with zstd", pipe_it},
        {"\xfd\x37zXZ", "compressed with xz", pipe_it},
        {"BZh", "compressed with bzip2", pipe_it},
        {"\x04\x22\x4d\x18", "compressed with lz4", pipe_it},
        {"\x1f\x8b", "compressed twice", pipe_it},
        {"PK\x03\x04", "a zip archive", pipe_it},
        {"snoop", "a snoop capture", convert_it},
        {"GMBU", "a Network Monitor capture", convert_it},
        {"\x34\xcd\xb2\xa1", "a modified pcap file", convert_it},
    }};
    const std::string_view text(reinterpret_cast<const char*>(start.data()), start.size());
    for (const auto& [magic, what, advice] : formats) {
        if (text.starts_with(magic)) {
            return fmt::format("it is {}{}", what, advice);
        }
    }
    if (start.size() < 4) {
        return start.empty() ? "it is empty" : "it is too short to be a capture";
    }
    return fmt::format("it is neither pcap nor pcapng: it begins with 0x{:08x}", wire::load32(start.data()));
}

link_type link_type_of(uint32_t number) {
    switch (number) {
        case 1:
            return link_type::ethernet;
        case 113:
            return link_type::cooked_v1;
        case 276:
            return link_type::cooked_v2;
        case 12:  // DLT_RAW, which some programs write in place of 101
        case 14:  // the same on OpenBSD
        case 101:
        case 228:
        case 229:
            return link_type::raw_ip;
        case 0:
        case 108:
            return link_type::loopback;
        case 239:
            return link_type::nflog;
        default:
            throw input_error(fmt::format(
                "link type {}{} is not supported; Ethernet, Linux cooked, raw IP, NFLOG and BSD loopback are",
                number, number == 105 || number == 127 ? " (802.11)" : ""));
    }
}

}  // namespace

capture_reader::capture_reader(byte_source& source) : input_(std::in_place, source) {
    read_file_header();
}

void capture_reader::continue_with(byte_source& source) {
    input_.emplace(source);
    in_section_.clear();
    pcapng_ = false;
    first_of_file_ = interfaces_.size();
    read_file_header();
}

void capture_reader::describe(interface_description added) {
    // Rotated files list their interfaces in the same order.
    const size_t place = in_section_.size();
    if (place < first_of_file_ && interfaces_[place] == added) {
        in_section_.push_back(static_cast<uint32_t>(place));
        return;
    }
    if (interfaces_.size() == most_interfaces) {
        damaged("it has too many interfaces");
    }
    in_section_.push_back(static_cast<uint32_t>(interfaces_.size()));
    interfaces_.push_back(std::move(added));
}

void capture_reader::read_file_header() {
    const wire::bytes start = input_->peek(8);
    const uint32_t magic = start.size() < 4 ? 0 : wire::load32(start.data());
    big_endian_ = magic == pcap_microseconds || magic == pcap_nanoseconds;
    const uint32_t swapped = __builtin_bswap32(magic);
    if (big_endian_ || swapped == pcap_microseconds || swapped == pcap_nanoseconds) {
        read_pcap_header(big_endian_ ? magic : swapped);
    } else if (magic == block::section) {
        pcapng_ = true;
        const wire::bytes first = next_block();
        if (first.empty()) {
            throw input_error("it ends within the pcapng section header");
        }
        begin_section(first.subspan(8));
    } else {
        throw input_error(describe_foreign_file(start));
    }
}

bool capture_reader::next(capture_record& record) {
    return pcapng_ ? next_in_pcapng(record) : next_in_pcap(record);
}

void capture_reader::read_pcap_header(uint32_t magic) {
    const wire::bytes header = peek_whole(pcap_header_length);
    if (header.empty()) {
        throw input_error("it ends within the pcap file header");
    }
    if (number16(&header[4]) != 2) {
        throw input_error(fmt::format("pcap version {} is not supported; 2 is", number16(&header[4])));
    }
    interface_description only;
    only.link = number32(&header[20]) & 0xffff;  // the rest describes the frame check sequence
    only.ticks_per_second = magic == pcap_nanoseconds ? nanoseconds_per_second : 1'000'000;
    link_type_of(only.link);
    describe(only);
    input_->consume(pcap_header_length);
}

bool capture_reader::next_in_pcap(capture_record& record) {
    const wire::bytes header = peek_whole(pcap_record_header_length);
    if (header.empty()) {
        return false;
    }
    const uint32_t captured = number32(&header[8]);
    if (captured > longest_record) {
        damaged(fmt::format("a record claims {} bytes", captured));
    }
    const wire::bytes whole = peek_whole(pcap_record_header_length + captured);
    if (whole.empty()) {
        return false;
    }
    input_->consume(whole.size());
    record.data = whole.subspan(pcap_record_header_length);
    record.wire_length = number32(&whole[12]);
    fill(record, in_section_[0],
         number32(whole.data()) * interfaces_[in_section_[0]].ticks_per_second + number32(&whole[4]));
    return true;
}

bool capture_reader::next_in_pcapng(capture_record& record) {
    for (wire::bytes whole = next_block(); !whole.empty(); whole = next_block()) {
        const uint32_t type = number32(whole.data());
        const wire::bytes body = whole.subspan(8);
        if (type == block::enhanced_packet || type == block::simple_packet ||
            type == block::obsolete_packet) {
            read_packet_block(type, body, record);
            return true;
        }
        if (type == block::section) {
            begin_section(body);
        } else if (type == block::interface) {
            add_interface(body);
        } else if (type == block::journal_entry || type == block::custom ||
                   type == block::custom_not_to_copy) {
            ++frames_;  // Wireshark numbers these too
        }
    }
    return false;
}

// The block's type, length and body; empty at the end.
wire::bytes capture_reader::next_block() {
    const wire::bytes start = peek_whole(block_framing_length);
    if (start.empty()) {
        return {};
    }
    if (wire::load32(start.data()) == block::section) {
        big_endian_ = wire::load32(&start[8]) == pcapng_byte_order;
        if (number32(&start[8]) != pcapng_byte_order) {
            damaged("a section header has no byte-order mark");
        }
    }
    const uint32_t length = number32(&start[4]);
    if (length < block_framing_length || length % 4 != 0 || length > longest_record) {
        damaged(fmt::format("a block claims {} bytes", length));
    }
    const wire::bytes whole = peek_whole(length);
    if (whole.empty()) {
        return {};
    }
    if (number32(&whole[length - 4]) != length) {
        damaged("the lengths before and after a block differ");
    }
    input_->consume(length);
    return whole.first(length - 4);
}

void capture_reader::begin_section(wire::bytes body) {
    if (body.size() < 16) {
        damaged("a section header is too short");
    }
    if (number16(&body[4]) != 1) {
        throw input_error(fmt::format("pcapng version {} is not supported; 1 is", number16(&body[4])));
    }
    in_section_.clear();
}

void capture_reader::add_interface(wire::bytes body) {
    if (body.size() < 8) {
        damaged("an interface description is too short");
    }
    interface_description added;
    added.link = number16(body.data());
    added.snap_length = number32(&body[4]);
    for (wire::bytes options = body.subspan(8); options.size() >= 4 && number16(options.data()) != 0;) {
        const uint16_t code = number16(options.data());
        const size_t length = number16(&options[2]);
        if (length > options.size() - 4) {
            damaged("an interface option overruns its block");
        }
        const wire::bytes value = options.subspan(4, length);
        if (code == interface_option::name) {
            const wire::bytes name = value.first(std::min<size_t>(length, 256));
            added.name.assign(name.begin(), std::ranges::find(name, 0));
        } else if (code == interface_option::time_resolution && length == 1) {
            const bool binary = (value[0] & 0x80) != 0;
            const int exponent = value[0] & 0x7f;
            if (exponent > (binary ? 63 : 19)) {
                damaged("an interface has an impossible time resolution");
            }
            added.ticks_per_second = 1;
            for (int i = 0; i < exponent; ++i) {
                added.ticks_per_second *= binary ? 2 : 10;
            }
        } else if (code == interface_option::time_offset && length == 8) {
            const auto raw = wire::load_raw<uint64_t>(value.data());
            added.offset_seconds = static_cast<int64_t>(big_endian_ ? __builtin_bswap64(raw) : raw);
        }
        options = options.subspan(4 + (length + 3) / 4 * 4);
    }
    describe(std::move(added));
}

void capture_reader::read_packet_block(uint32_t type, wire::bytes body, capture_record& record) {
    const bool simple = type == block::simple_packet;
    const size_t header_length = simple ? 4 : 20;
    if (body.size() < header_length) {
        damaged("a packet block is too short");
    }
    const uint32_t in_section =
        simple ? 0 : (type == block::obsolete_packet ? number16(body.data()) : number32(body.data()));
    if (in_section >= in_section_.size()) {
        damaged(fmt::format("a packet is from interface {}, which is not described", in_section));
    }
    const size_t interface = in_section_[in_section];
    record.wire_length = number32(&body[header_length - 4]);
    const uint32_t snap_length = interfaces_[interface].snap_length;
    const uint32_t captured = simple
                                  ? std::min(record.wire_length, snap_length != 0 ? snap_length : UINT32_MAX)
                                  : number32(&body[12]);
    if (captured > body.size() - header_length) {
        damaged("a packet overruns its block");
    }
    record.data = body.subspan(header_length, captured);
    fill(record, interface, simple ? 0 : uint64_t{number32(&body[4])} << 32 | number32(&body[8]));
}

void capture_reader::fill(capture_record& record, size_t interface, uint64_t ticks) {
    const interface_description& from = interfaces_[interface];
    const auto seconds = static_cast<int64_t>(std::clamp<__int128_t>(
        __int128_t{ticks / from.ticks_per_second} + from.offset_seconds, 0, latest_second));
    const auto nanoseconds = static_cast<int64_t>(__uint128_t{ticks % from.ticks_per_second} *
                                                  nanoseconds_per_second / from.ticks_per_second);
    record.link = link_type_of(from.link);
    record.frame = ++frames_;
    record.time = instant(std::chrono::seconds(seconds) + duration(nanoseconds));
    record.interface = static_cast<uint32_t>(interface);
    record.wire_length = std::max(record.wire_length, static_cast<uint32_t>(record.data.size()));
}

wire::bytes capture_reader::peek_whole(size_t length) {
    const wire::bytes found = input_->peek(length);
    if (found.size() == length) {
        return found;
    }
    cut_short_ = cut_short_ || !found.empty();
    return {};
}

uint16_t capture_reader::number16(const uint8_t* from) const {
    return big_endian_ ? wire::load16(from) : wire::load_raw<uint16_t>(from);
}

uint32_t capture_reader::number32(const uint8_t* from) const {
    return big_endian_ ? wire::load32(from) : wire::load_raw<uint32_t>(from);
}

void capture_reader::damaged(const std::string& cause) const {
    throw input_error(fmt::format("it is damaged after frame {}: {}", frames_, cause));
}

}  // namespace aceline::drivers
