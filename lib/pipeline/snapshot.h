// The snapshot of all workers, as it is stored. docs/upgrade.md describes the format.
#pragma once

#include "base/stored_counters.h"
#include "pipeline/worker.h"
#include "service/snapshot.h"

namespace aceline::pipeline {

// Adding a field needs no new version. Changing what a field means does, and a release then reads both.
inline constexpr uint32_t snapshot_version = 1;

// What the next run must know before any worker is frozen. The counts are from shortly before.
struct snapshot_header {
    struct port {
        std::string name;
        std::string device;
        uint64_t legs = 0;
        bool is_inline = false;
    };

    secret key;  // of the worker group, so that SYN cookies, ISNs and timestamps carry on
    std::vector<port> ports;
    uint64_t flows = 0;
    uint64_t split_flows = 0;
    uint64_t most_flows = 0;  // that there can be when the workers are frozen
    uint64_t buffers = 0;
    uint64_t memory_bytes = 0;

    void persist(archive& ar);
};

// A snapshot is write_header(), then each worker's freeze() in any order or all at once, then write_end().
void write_header(const service::snapshot_sink& sink, snapshot_header header);
void write_end(const service::snapshot_sink& sink);

// Fills `into` from that offset of a snapshot. It may wait for the bytes, and throws if they will never come.
using snapshot_source = std::function<void(uint64_t offset, std::span<uint8_t> into)>;
snapshot_source source_of(wire::bytes whole);

class snapshot_reader {
public:
    // Throws input_error if it is no snapshot, or one of a version that this release cannot read.
    explicit snapshot_reader(snapshot_source source);

    const snapshot_header& header() const { return header_; }
    // Valid until the next call, and empty at the end.
    wire::bytes next_chunk();

private:
    snapshot_source source_;
    uint64_t offset_ = 0;
    std::vector<uint8_t> chunk_;
    snapshot_header header_;
};

// The new index of each of a snapshot's ports, unless it has gone.
using port_map = std::vector<std::optional<uint16_t>>;

// What a worker restores from. Every worker reads the whole snapshot, and takes what is its own.
struct inheritance {
    snapshot_source source;
    port_map ports;
};

// What the frozen workers had counted, which is added to a restored worker's reports.
class earlier_report {
public:
    earlier_report() = default;
    explicit earlier_report(const worker_report& report);

    void add_to(worker_report& report) const;
    // What is read is added to what is here.
    void persist(tcp::snapshot& ar);

private:
    struct queue_totals {
        stored_counters counters;
        aqm::delay_histogram delay;
    };
    struct port_totals {
        stored_counters counters;
        stored_counters egress;
        std::map<std::string, queue_totals, std::less<>> queues;

        void persist(archive& ar);
    };

    stored_counters counters_;
    std::map<uint16_t, port_totals> ports_;
};

// The parts of a worker that a snapshot is of.
struct frozen_parts {
    tcp::stack& tcp;
    service::host& services;
    wire::worker_place place;
};

void freeze(const frozen_parts& worker, const worker_report& counted, const service::snapshot_sink& sink);
service::restored_flows restore(const frozen_parts& worker, const inheritance& from, const settings& config,
                                std::span<const port_attachment> ports, earlier_report& counted);

}  // namespace aceline::pipeline
