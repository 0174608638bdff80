#include <algorithm>

#include "config/sections.h"

namespace aceline::config {
namespace {

value_type<cc::algorithm> congestion_control() {
    const std::vector<std::string_view> names = cc::algorithm::names();
    const value_type<size_t> words = value::word_index({names.begin(), names.end()});
    return {[=](std::string_view text) { return *cc::algorithm::named(names[words.parse(text)]); },
            [](cc::algorithm which) { return std::string(which.name()); }, words.form};
}

void read_ecn(const block& keys, ecn::policy& policy) {
    keys.read("feedback", policy.feedback,
              value::one_of<ecn::mode>({"off", "classic", "accecn", "accecn-2014"}),
              "The most ECN feedback that the leg offers. accecn-2014 is for laboratories only.");
    keys.read("accecn_option", policy.accecn_option, value::boolean(),
              "Send the AccECN option, with its byte counters.");
    keys.read("ecn_plus_plus", policy.ecn_plus_plus, value::boolean(),
              "Make control packets and retransmissions ECN-capable (ECN++).");
    keys.read(
        "syn_ect", policy.syn_ect,
        value::one_of<ecn::syn_strategy>({"cache-failures", "cache-successes", "always"}),
        "With ECN++, when a SYN is ECN-capable: unless the server is known to lack AccECN, only if it is "
        "known to have it, or always.");
    keys.read("sce", policy.sce, value::boolean(), "Feed back SCE marks, and respond to them.");
    keys.read("sce_dscp", policy.sce_dscp, value::integer<uint8_t>(0, 11).checked([](uint8_t dscp) {
        if (dscp != 0 && !ecn::is_sce_dscp(dscp)) {
            throw bad_value("must be one of SCE's DSCPs 3, 7 and 11, or 0 for none");
        }
    }),
              "The DSCP that an SCE leg sets and requires: 3, 7 or 11, or 0 for none.");
    keys.read("feedback_check", policy.feedback_check, value::integer<uint32_t>(),
              "Send about one data segment in this many as CE, to test the peer's feedback. 0 is never.");
}

// A timeout whose default is another in inline mode. Returns whether the file sets it.
bool read_timeout(const block& keys, std::string_view key, duration& limit, const value_type<duration>& type,
                  std::string_view help) {
    std::optional<duration> set;
    keys.read(key, set, type, help);
    limit = set.value_or(limit);
    return set.has_value();
}

void read_timeouts(const block& keys, tcp::timeouts& limits) {
    limits.is_set.connect = read_timeout(
        keys, "connect", limits.connect, value::time(1ms, 1h),
        "For a handshake, in either role. Unless set, 15s; inline, 64s once the client has been answered.");
    keys.read("idle", limits.idle, value::time(), "With no data either way. 0s is no limit.");
    limits.is_set.half_closed = read_timeout(
        keys, "half_closed", limits.half_closed, value::time(),
        "With no data, once one direction has ended. 0s is no limit. Unless set, 1min; inline, 0s.");
    limits.is_set.keepalive =
        read_timeout(keys, "keepalive", limits.keepalive, value::time(),
                     "Silence before the first probe. 0s sends none. Unless set, 1min; inline, 124min.");
    keys.read("keepalive_interval", limits.keepalive_interval, value::time(1ms, 24h), "Between probes.");
    keys.read("keepalive_probes", limits.keepalive_probes, value::integer<uint32_t>(1, 127),
              "Unanswered probes that end the connection.");
    limits.is_set.unresponsive =
        read_timeout(keys, "unresponsive", limits.unresponsive, value::time(1ms, 24h),
                     "With retransmissions or window probes unanswered. Unless set, 2min; inline, 124min.");
    keys.read("min_rto", limits.min_rto, value::time(1ms, 60s), "The least retransmission timeout.");
}

}  // namespace

tcp::profile read_profile(const block& keys) {
    constexpr uint32_t largest_window = 1 << 30;  // RFC 7323 section 2.3
    tcp::profile leg;
    const size_t mistakes_before = keys.mistake_count();
    read_ecn(keys, leg.ecn);
    keys.read("congestion", leg.cc.congestion, congestion_control(),
              "The congestion control. auto is for the legs of a proxy or an inline flow; elsewhere, and "
              "with abe or sce, it means cubic.");
    keys.read("prague_search", leg.cc.prague_search, value::boolean(),
              "Let Prague grow faster than its draft says when marks stop, and take its window back after "
              "another flow's burst.");
    keys.read("abe", leg.cc.abe, value::boolean(), "Back off less for CE than for loss (RFC 8511).");
    keys.read("hystart", leg.cc.hystart, value::boolean(), "Leave slow start when delay grows (RFC 9406).");
    keys.read("initial_window", leg.cc.initial_window, value::integer<uint8_t>(1), "In segments.");
    keys.read("pacing", leg.pacing, value::boolean(), "Spread a window over its round trip.");
    keys.read("sack", leg.sack, value::boolean(), "Offer selective acknowledgments.");
    keys.read("timestamps", leg.timestamps, value::boolean(), "Offer timestamps.");
    keys.read("initial_receive_window", leg.initial_receive_window,
              value::size<uint32_t>(1024, largest_window), "Where the self-tuning receive window starts.");
    keys.read("max_buffer", leg.max_buffer, value::size<uint32_t>(4096, largest_window),
              "The most that one direction of a flow holds.");
    keys.read("max_out_of_order", leg.max_out_of_order, value::integer<uint32_t>(),
              "Buffers that a connection keeps beyond a gap.");
    read_timeouts(keys.child("timeouts", "When a connection is probed or given up."), leg.timeouts);
    if (keys.mistake_count() != mistakes_before) {
        return leg;
    }
    if (leg.ecn.feedback == ecn::mode::off && (leg.ecn.sce || leg.ecn.ecn_plus_plus)) {
        keys.complain(leg.ecn.sce ? "sce" : "ecn_plus_plus",
                      "needs ECN, but this profile has `feedback: off`");
    }
    if (const std::optional<std::string> objection = cc::objection_to(leg.cc, leg.ecn.sce)) {
        keys.complain({}, *objection);
    }
    return leg;
}

profile_table::profile_table(const block& parent) : names_{"default"}, profiles_(1) {
    std::vector<std::string> seen;
    for (const block& keys :
         parent.named("profiles", "How a leg behaves, by name. `default` may be redefined.")) {
        const std::string name = lower_case(keys.key());
        if (std::ranges::find(seen, name) != seen.end()) {
            keys.complain({}, "differs from another profile's name only in letter case");
        }
        seen.push_back(name);
        if (name == "default") {
            profiles_.front() = read_profile(keys);
        } else {
            names_.push_back(keys.key());
            profiles_.push_back(read_profile(keys));
        }
    }
}

const tcp::profile& profile_table::choose(const block& keys, std::string_view key,
                                          std::string_view help) const {
    size_t index = 0;
    keys.read(key, index, value::reference("profile", names_), help);
    return profiles_[index];
}

const tcp::profile* profile_table::choose_if_set(const block& keys, std::string_view key,
                                                 std::string_view help) const {
    std::optional<size_t> index;
    keys.read(key, index, value::reference("profile", names_), help);
    return index ? &profiles_[*index] : nullptr;
}

void surroundings::check_signal(const block& keys, std::string_view key, const tcp::profile& leg,
                                size_t port) const {
    if (port < ports.size() && ports[port].egress.signal == aqm::signal::sce &&
        leg.cc.congestion.traits().is_l4s) {
        keys.complain(key, "this L4S profile sends ECT(1) through port '" + ports[port].name +
                               "', where ECT(1) is an SCE mark; change the profile's congestion control or "
                               "the port's egress.signal");
    }
}

tcp::limits read_limits(const block& keys, tcp::limits limits) {
    constexpr uint32_t most = 1 << 24;
    keys.read("flows", limits.flows, value::integer<uint32_t>(1, most),
              "Flows at once. A split flow counts once.");
    keys.read("half_open", limits.half_open, value::integer<uint32_t>(1, most),
              "Unfinished client handshakes. Beyond it, SYN cookies.");
    keys.read("time_wait", limits.time_wait, value::integer<uint32_t>(1, most),
              "Connections in TIME-WAIT. Beyond it, the oldest is forgotten.");
    keys.read("buffers", limits.buffers, value::integer<uint32_t>(256, uint64_t{4} * most),
              "Packet buffers that connections may hold.");
    keys.read("resets_per_second", limits.resets_per_second, value::integer<uint32_t>(),
              "Answers to segments of no connection.");
    keys.read("challenge_acks_per_second", limits.challenge_acks_per_second, value::integer<uint32_t>(),
              "RFC 5961 challenges, for each connection.");
    keys.read("syn_cookies", limits.syn_cookies,
              value::one_of<tcp::cookie_use>({"under-load", "always", "off"}),
              "When SYNs are answered without keeping state.");
    return limits;
}

}  // namespace aceline::config
