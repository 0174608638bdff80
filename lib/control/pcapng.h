// The blocks of a pcapng stream (draft-ietf-opsawg-pcapng), appended to a string.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "base/time.h"

namespace aceline::control::pcapng {

// A section with an Ethernet interface for each name, timed in nanoseconds.
void append_header(const std::vector<std::string>& interfaces, uint32_t snap_length, std::string& stream);

struct frame {
    uint32_t interface = 0;
    bool outgoing = false;
    duration since_epoch{};
    uint32_t length = 0;  // on the wire
    std::string_view bytes;
};

void append_frame(const frame& captured, std::string& stream);

}  // namespace aceline::control::pcapng
