// The tester of `aceline conform` on virtual time, facing a production worker or its own other end.
#pragma once

#include "app/conform/tester.h"
#include "drivers/emulated/network.h"
#include "pipeline/settings.h"

namespace aceline::conform {

// Changes or drops TCP frames. It is copied for each connection, so it may keep that connection's state.
// Together with the worker behind it, it makes a peer with one defect.
using tampering = std::function<emulated::fate(emulated::frame&, bool from_peer)>;

struct rig_options {
    role tested = role::server;
    std::vector<std::string> groups{"accecn"};
    std::vector<std::string> patterns;
    bool with_long_rule =
        false;  // byte-counter-wraps, which is 14,000 of the frames, when no pattern names it
    tcp::profile profile;
    service::terminate_kind listener = service::terminate_kind::echo;
    bool ipv6 = false;
    // The peer, or for a path the tester's server, is at the far end of this link.
    emulated::link_settings to_peer{.delay = 1ms};
    emulated::link_settings from_peer{.delay = 1ms};
    tampering tamper;
    settings tester;
};

struct run_record {
    std::vector<rule> rules;
    findings found;
    std::vector<std::vector<uint8_t>> frames;

    const verdict& operator[](std::string_view id) const;
};

const std::vector<rule>& built_in_rules(role tested);
run_record run_rules(const rig_options& options);
// A profile that takes part in what the group tests.
tcp::profile profile_for(std::string_view group);

}  // namespace aceline::conform
