#pragma once

#include <memory>
#include <string>

#include "base/time.h"
#include "wire/bytes.h"

struct pcap_dumper;
struct rte_mbuf;

namespace aceline::drivers {

// Writes Ethernet frames to a pcap file with nanosecond times. The same frames give the same bytes.
class capture_writer {
public:
    static constexpr uint32_t whole_frames = 262144;

    // "-" is standard output. Throws input_error if the file cannot be created.
    explicit capture_writer(std::string path, uint32_t snap_length = whole_frames);

    // `when` counts from 1970.
    void write(instant when, wire::bytes frame);
    void write(instant when, const rte_mbuf& frame);
    // Throws if anything could not be written. The destructor also closes the file, but keeps quiet.
    void finish();

private:
    struct close_file {
        void operator()(pcap_dumper* file) const;
    };

    std::string path_;
    uint32_t snap_length_;
    std::unique_ptr<pcap_dumper, close_file> file_;
};

}  // namespace aceline::drivers
