// The new program's review of an upgrade, which it makes while the old one is still in charge.
#pragma once

#include "config/appliance.h"
#include "pipeline/snapshot.h"

namespace aceline::runtime {

// `aceline check --snapshot` prints these words if it agrees. A program that merely exits with 0 has not
// agreed.
inline constexpr std::string_view consent = "can take over";

// The device or the members of the bond, as in the configuration.
std::string device_of(const config::device_settings& port);

// Finds the snapshot's ports among those of `settings`. Throws input_error if the settings could not keep its
// flows.
pipeline::port_map review_takeover(const pipeline::snapshot_header& header,
                                   const config::appliance& settings);

// Reads a snapshot from a file. While `may_grow` returns true, it waits for bytes that are not there yet.
pipeline::snapshot_source file_source(int file, std::function<bool()> may_grow = {});

// Has `program` check the configuration and the snapshot's header. Throws what it objects to.
void ask_for_consent(const std::string& program, const std::string& config_file, int snapshot);

}  // namespace aceline::runtime
