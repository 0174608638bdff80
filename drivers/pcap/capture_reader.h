// Streams the records of a pcap or pcapng file. libpcap's reader would not do: it hides which interface a
// record is from, and refuses a file whose interfaces differ in link type or snap length.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "base/time.h"
#include "drivers/pcap/input_buffer.h"

namespace aceline::drivers {

enum class link_type : uint8_t { ethernet, cooked_v1, cooked_v2, raw_ip, loopback, nflog };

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

    // Goes on with another file, as after a rotation. Frame numbers continue, and an interface that an
    // earlier file described alike keeps its number.
    void continue_with(byte_source& source);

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

        friend bool operator==(const interface_description&, const interface_description&) = default;
    };

    void read_file_header();
    void describe(interface_description added);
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

    std::optional<input_buffer> input_;
    std::vector<interface_description> interfaces_;
    // Indexes of interfaces_, by their numbers in this file or pcapng section.
    std::vector<uint32_t> in_section_;
    size_t first_of_file_ = 0;  // the interfaces before this index are from earlier files
    uint64_t frames_ = 0;
    bool pcapng_ = false;
    bool big_endian_ = false;
    bool cut_short_ = false;
};

}  // namespace aceline::drivers
