// The options of a SYN or SYN/ACK, for connections and cookies alike.
#pragma once

#include "ecn/feedback.h"
#include "packet/path.h"
#include "tcp/opening.h"
#include "tcp/receive/receive_window.h"
#include "tcp/settings.h"

namespace aceline::tcp {

inline uint32_t header_overhead(const packet::path& route) {
    return wire::ip_header_length_for(route.key.remote_address) + wire::tcp_base_length;
}

// The options that a profile lets us offer or accept.
inline uint8_t options_of(const profile& config) {
    return static_cast<uint8_t>(wire::tcp_option::window_scale |
                                (config.sack ? wire::tcp_option::sack_permitted : 0) |
                                (config.timestamps ? wire::tcp_option::timestamps : 0));
}

inline ecn::sender_traits traits_of(const profile& config) {
    const cc::traits control = config.cc.congestion.traits();
    return {control.is_l4s, control.wants_dctcp_echo};
}

inline syn_offer read_offer(const wire::tcp_header& syn, const wire::flow_key& key) {
    namespace option = wire::tcp_option;
    // Leaves room for data beside the longest options.
    constexpr uint16_t least_mss = 64;
    const uint16_t default_mss = key.remote_address.is_v4() ? 536 : 1220;  // RFC 9293 section 3.7.1
    const wire::tcp_options& options = syn.options;
    return {
        .isn = syn.seq,
        .timestamp = options.has(option::timestamps) ? options.timestamp : 0,
        .mss = options.has(option::mss) ? std::max(options.mss, least_mss) : default_mss,
        .window_scale = options.has(option::window_scale)
                            ? std::min(options.window_scale, receive_window::max_scale)
                            : uint8_t{0},
        .options = static_cast<uint8_t>(options.present &
                                        (option::window_scale | option::sack_permitted | option::timestamps)),
    };
}

// A SYN's window is never scaled (RFC 7323 section 2.2).
inline void write_offer(wire::tcp_header& syn, const syn_offer& ours, const profile& config) {
    syn.seq = ours.isn;
    syn.window = static_cast<uint16_t>(std::min(config.initial_receive_window, receive_window::max_field));
    syn.options.present = ours.options | wire::tcp_option::mss;
    syn.options.mss = ours.mss;
    syn.options.window_scale = ours.window_scale;
    syn.options.timestamp = ours.timestamp;
}

}  // namespace aceline::tcp
