// Finds out what a NIC's TSO and LRO do to ECN, with a second port at the other end of a cable as witness.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "base/time.h"
#include "packet/pool.h"
#include "pipeline/port.h"
#include "wire/tcp.h"

namespace aceline::nic {

// Of AE, CWR and ECE, as bits of wire::tcp_flag: those that some segment in this place did not have as sent.
struct altered_flags {
    uint16_t first = 0;
    uint16_t middle = 0;
    uint16_t last = 0;

    friend bool operator==(const altered_flags&, const altered_flags&) = default;
    uint16_t anywhere() const { return first | middle | last; }
};

struct tso_findings {
    unsigned trials = 0;
    unsigned broken = 0;  // trials in which a segment was missing, or its payload or checksum wrong
    altered_flags flags;
    bool keeps_ip_ecn = true;
    bool keeps_options = true;     // timestamps and AccECN, on every segment
    uint16_t buffers_tried = 0;    // the longest chain that the driver allows, up to 64
    uint16_t buffers_working = 0;  // the longest that arrived whole

    bool keeps_cwr() const { return (flags.anywhere() & wire::tcp_flag::cwr) == 0; }
    // At least while CWR is clear.
    bool usable() const {
        return broken == 0 && keeps_ip_ecn && keeps_options && (flags.anywhere() & ~wire::tcp_flag::cwr) == 0;
    }
};

struct lro_findings {
    unsigned trials = 0;
    unsigned broken = 0;
    unsigned merged_frames = 0;
    bool keeps_ip_ecn = true;  // every segment arrived under the IP-ECN field that it was sent with
    bool keeps_ace = true;
    // A merged frame had the AccECN option of its last segment, and the timestamp of one of them.
    bool keeps_options = true;
    bool counts_segments = true;  // the driver's segment size gave the number of segments in each frame

    bool safe() const {
        return merged_frames != 0 && broken == 0 && keeps_ip_ecn && keeps_ace && keeps_options &&
               counts_segments;
    }
};

struct transfer_findings {
    unsigned connections = 0;
    unsigned intact = 0;  // closed in order, with every byte right in both directions
    uint64_t bytes = 0;
    uint64_t marks_received = 0;  // CE packets, at both ends
    uint64_t marks_reported = 0;
    uint64_t retransmissions = 0;
    uint64_t super_segments = 0;

    bool passed() const { return intact == connections && marks_received == marks_reported; }
};

struct findings {
    std::optional<tso_findings> tso;  // none if the port has no TSO
    lro_findings lro;
    std::optional<transfer_findings> transfer;
    // For a bug report: versions, devices and their counters.
    std::vector<std::pair<std::string, std::string>> circumstances;
};

// `subject` must have TSO and LRO switched on where it has them, and `witness` must have LRO off. `clock` is
// read whenever the probe waits. Throws input_error if no frame crosses between the ports.
findings probe(const pipeline::port_attachment& subject, const pipeline::port_attachment& witness,
               packet::pool& buffers, const std::function<instant()>& clock);

// The value for the port's `offload:` key.
std::string recommended_offload(const findings& found);
std::string as_text(const findings& found, const std::string& device, const std::string& driver);
std::string as_json(const findings& found, const std::string& device, const std::string& driver);

}  // namespace aceline::nic
