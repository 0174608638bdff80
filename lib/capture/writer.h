// Writes Ethernet frames as pcap or pcapng, with nanosecond times. The same frames give the same bytes.
#pragma once

#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "base/time.h"
#include "wire/bytes.h"

namespace aceline::capture {

// draft-ietf-opsawg-pcap and draft-ietf-opsawg-pcapng. Only pcapng keeps a frame's interface and direction.
enum class file_format : uint8_t { pcap, pcapng };

struct layout {
    file_format format = file_format::pcap;
    uint32_t snap_length = 262144;
    std::vector<std::string> interfaces;
};

struct frame {
    uint32_t interface = 0;
    bool outgoing = false;
    duration since_epoch{};
    uint32_t length = 0;  // on the wire
    std::string_view bytes;
};

class writer {
public:
    using sink = std::function<void(std::string_view)>;

    // Output is buffered, and given to `output` in whole records.
    writer(layout wanted, sink output);
    // To a pcap file; "-" is standard output. Throws input_error if the file cannot be created.
    explicit writer(const std::string& path);

    // These throw what the sink throws.
    void write(const frame& captured);
    // `when` counts from 1970.
    void write(instant when, wire::bytes whole);
    // Call it after the last frame.
    void flush();

private:
    layout layout_;
    sink output_;
    std::string buffer_;
};

}  // namespace aceline::capture
