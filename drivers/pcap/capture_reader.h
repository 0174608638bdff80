// Streams the records of a pcap or pcapng file. libpcap's reader would not do: it hides which interface a
// record is from, and refuses a file whose interfaces differ in link type or snap length.
#pragma once

#include <string>
#include <vector>

#include "base/time.h"
#include "drivers/pcap/input_buffer.h"

namespace aceline::drivers {

enum class link_type : uint8_t { ethernet, cooked_v1, cooked_v2, raw_ip, loopback };

struct capture_record {
    uint64_t frame = 0;  // from 1, as Wireshark numbers them
    instant time;        // since 1970
    uint32_t interface = 0;
    link_type link = link_type::ethernet;
    uint32_t wire_length = 0;  // at least data.size()
    wire::bytes data;          // valid until the next record is read
};

// Whatever is not a capture, or is a damaged one, throws input_error with the cause.
class capture_reader {
public:
    explicit capture_reader(byte_source& source);

    // False at the end.
    bool next(capture_record& record);

    uint64_t frames() const { return frames_; }
    // Whether the input ended within a record.
    bool cut_short() const { return cut_short_; }
    // As the file has it, so possibly empty and not to be trusted.
    const std::string& interface_name(uint32_t interface) const { return interfaces_.at(interface).name; }

private:
    struct interface_description {
        uint32_t link = 0;
        uint32_t snap_length = 0;
        uint64_t ticks_per_second = 1'000'000;
        int64_t offset_seconds = 0;
        std::string name;
    };

    void read_pcap_header(uint32_t magic);
    bool next_in_pcap(capture_record& record);
    bool next_in_pcapng(capture_record& record);
    wire::bytes next_block();
    void begin_section(wire::bytes body);
    void add_interface(wire::bytes body);
    void read_packet_block(uint32_t type, wire::bytes body, capture_record& record);
    void fill(capture_record& record, size_t interface, uint64_t ticks);

    // Empty if the input ends first.
    wire::bytes peek_whole(size_t length);
    uint16_t number16(const uint8_t* from) const;
    uint32_t number32(const uint8_t* from) const;
    [[noreturn]] void damaged(const std::string& cause) const;

    input_buffer input_;
    std::vector<interface_description> interfaces_;
    size_t section_start_ = 0;  // each pcapng section numbers its interfaces from zero
    uint64_t frames_ = 0;
    bool pcapng_ = false;
    bool big_endian_ = false;
    bool cut_short_ = false;
};

}  // namespace aceline::drivers
