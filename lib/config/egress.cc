#include "config/sections.h"

namespace aceline::config {
namespace {

value_type<aqm::algorithm> discipline() {
    const std::vector<std::string_view> names = aqm::algorithm::names();
    const value_type<size_t> words = value::word_index({names.begin(), names.end()});
    return {[=](std::string_view text) { return *aqm::algorithm::named(names[words.parse(text)]); },
            [](aqm::algorithm which) { return std::string(which.name()); }, words.form};
}

value_type<int32_t> overhead_bytes() {
    const value_type<int32_t> magnitude = value::whole_number(0, aqm::most_overhead).as<int32_t>();
    value_type<int32_t> type = magnitude;
    type.parse = [=](std::string_view text) {
        return text.starts_with('-') ? -magnitude.parse(text.substr(1)) : magnitude.parse(text);
    };
    type.print = [](int32_t bytes) { return std::to_string(bytes); };
    type.form.least = aqm::least_overhead;
    return type;
}

void read_shaper(const block& keys, aqm::settings& egress) {
    keys.read("rate", egress.rate, value::rate(), "The port's rate, shared by all workers.");
    keys.read("overhead", egress.overhead, overhead_bytes(),
              "Bytes added to each frame, which counts without its FCS.");
    keys.read("min_frame", egress.min_frame, value::integer<uint32_t>(0, aqm::largest_min_frame),
              "The least that a frame counts, in bytes, with its overhead.");
    keys.read("framing", egress.framing, value::one_of<aqm::framing>({"none", "atm", "ptm"}),
              "How the link below carries a frame.");
    keys.read("burst", egress.burst, value::time(), "The most lost time that a late worker makes up.");
}

void read_marking(const block& keys, aqm::settings& egress) {
    if (keys.read("aqm", egress.aqm, discipline(), "The queue discipline.")) {
        egress.signal = egress.aqm.default_signal();
    }
    keys.read("signal", egress.signal, value::one_of<aqm::signal>({"ce", "sce", "l4s"}),
              "What marks mean. Unless set, l4s for dualpi2 and sce for two-queue.");
    keys.read("ecn", egress.ecn, value::boolean(), "If false, the queue drops where it would mark.");
    keys.read("target", egress.target, value::time(),
              "The queue delay aimed at. Unless set, the discipline's own.");
    keys.read("interval", egress.interval, value::time(), "The longest usual round trip.");
    keys.read("l4s_threshold", egress.l4s_threshold, value::time(),
              "The delay at which L4S packets are marked.");
    const block sce = keys.child("sce", "The chance of an SCE mark against queue delay.");
    sce.read("shape", egress.sce.shape, value::one_of<aqm::sce_shape>({"threshold", "ramp", "two-part-ramp"}),
             "How the chance grows.");
    sce.read("start", egress.sce.start, value::time(), "Where marking begins. Unless set, half the target.");
    sce.read("crossover_window", egress.sce.crossover_window, value::integer<uint32_t>(),
             "In segments: sets the knee of the two-part ramp.");
    keys.read("sce_dscp", egress.sce_dscp_required, value::one_of<bool>({"ignored", "required"}),
              "Whether a packet needs an SCE DSCP to get an SCE mark.");
    keys.read("sce_boundary", egress.sce_boundary, value::boolean(),
              "Clear SCE DSCPs on what enters or leaves here.");
}

void read_subscribers(const block& keys, aqm::settings& egress) {
    if (keys.has("subscribers")) {
        egress.subscribers.clear();
    }
    for (const block& entry : keys.long_list("subscribers", "Rates for parts of the address space.")) {
        aqm::subscriber& added = egress.subscribers.emplace_back();
        entry.require("prefix", added.prefix, value::prefix(), "The longest match wins.");
        entry.require("rate", added.rate, value::rate(), "The subscriber's rate.");
        entry.read("each", added.each, value::integer<uint8_t>(0, 128),
                   "If not 0, every subnet of this length is a subscriber with that rate.");
    }
    keys.read("subscriber_match", egress.subscriber_match,
              value::one_of<aqm::subscriber_key>({"destination", "source"}),
              "The address that names a subscriber.");
}

}  // namespace

aqm::settings read_egress(const block& keys, aqm::settings egress, bool has_plans) {
    const size_t mistakes_before = keys.mistake_count();
    read_shaper(keys, egress);
    read_marking(keys, egress);
    keys.read("flows", egress.flows, value::integer<uint32_t>(), "The queues of fq-codel.");
    keys.read("limit", egress.limit, value::integer<uint32_t>(), "The most frames queued, for each worker.");
    keys.read("buffer", egress.buffer, value::time(), "The most that a queue holds, as time at its rate.");
    keys.read("ack_filter", egress.ack_filter, value::boolean(),
              "Drop a queued ACK when a later one says all that it does.");
    read_subscribers(keys, egress);
    if (has_plans && !egress.subscribers.empty() && !keys.describing()) {
        keys.complain("subscribers",
                      "cannot be used beside the `subscribers` block, whose plans apply to every port; make "
                      "these entries circuits there");
    }
    if (keys.mistake_count() == mistakes_before) {
        for (const aqm::objection& wrong : aqm::objections_to(egress, has_plans)) {
            keys.complain(wrong.key, wrong.reason);
        }
    }
    return egress;
}

}  // namespace aceline::config
