// An outcome as JSON.
#include <nlohmann/json.hpp>

#include "app/sim/outcome.h"

namespace aceline::sim {
namespace {

using json = nlohmann::ordered_json;

double in_milliseconds(duration span) {
    return static_cast<double>(span.count()) / 1e6;
}

json json_of(const ecn::mark_counts& marks) {
    return {{"ce_packets", marks.ce_packets},
            {"ce_bytes", marks.ce_bytes},
            {"ect0_bytes", marks.ect0_bytes},
            {"ect1_bytes", marks.ect1_bytes}};
}

json json_of(const aqm::delay_histogram& times) {
    return {{"mean", in_milliseconds(times.mean())},
            {"p50", in_milliseconds(times.quantile(0.5))},
            {"p90", in_milliseconds(times.quantile(0.9))},
            {"p99", in_milliseconds(times.quantile(0.99))},
            {"p999", in_milliseconds(times.quantile(0.999))}};
}

json json_of(const std::vector<counter_sample>& counters) {
    json made = json::object();
    for (const counter_sample& counter : counters) {
        made[std::string(counter.group)][std::string(counter.name)] = counter.value;
    }
    return made;
}

json json_of(const direction_outcome& way) {
    return {{"congestion", way.congestion},
            {"made", json_of(way.made)},
            {"accepted", json_of(way.accepted)},
            {"learnt", json_of(way.learnt)},
            {"retransmissions", way.retransmissions}};
}

json json_of(const queue_figures& queue) {
    return {{"packets", queue.packets},
            {"ce_marks", queue.ce_marks},
            {"sce_marks", queue.sce_marks},
            {"drops", queue.drops},
            {"delay_ms", json_of(queue.delay)}};
}

json json_of(const flow_outcome& flow, bool with_samples) {
    const load::results& client = flow.client;
    json made{{"name", flow.name},
              {"goodput_bps", flow.goodput()},
              {"goodput_down_bps", flow.goodput_down},
              {"goodput_up_bps", flow.goodput_up},
              {"age_down_ms", in_milliseconds(flow.age_down)},
              {"age_up_ms", in_milliseconds(flow.age_up)},
              {"window_limited_share", flow.window_limited_share},
              {"bytes_down", client.bytes_received},
              {"bytes_up", flow.server.bytes_received},
              {"connections",
               {{"opened", client.opened},
                {"completed", client.completed},
                {"failed", client.failed()},
                {"unfinished", flow.unfinished}}},
              {"exchanges", client.exchanges},
              {"retransmissions", flow.retransmissions()},
              {"connect_ms", json_of(client.connect_time)},
              {"exchange_ms", client.exchanges != 0 ? json_of(client.exchange_time) : json()},
              {"completion_ms", nullptr},
              {"legs", json::array()}};
    if (client.transfers != 0) {
        made["completion_ms"] = json_of(client.transfer_time);
        made["completion_ms"]["max"] = in_milliseconds(client.longest_transfer);
    }
    for (const leg_outcome& leg : flow.legs) {
        made["legs"].push_back({{"name", leg.name},
                                {"feedback", name_of(leg.feedback)},
                                {"fallbacks", leg.fallbacks},
                                {"down", json_of(leg.down)},
                                {"up", json_of(leg.up)}});
    }
    for (size_t i = 0; with_samples && i < flow.samples.size(); ++i) {
        made["samples"].push_back({{"goodput_bps", flow.samples[i].goodput},
                                   {"congestion_window", flow.samples[i].congestion_window},
                                   {"rtt_ms", in_milliseconds(flow.samples[i].rtt)}});
    }
    return made;
}

json json_of(const bottleneck_outcome& queue, bool with_samples) {
    json made{{"name", queue.name}, {"link_use", queue.link_use}};
    made.update(json_of(static_cast<const queue_figures&>(queue)));
    for (const queue_class_outcome& part : queue.classes) {
        json& figures = made["classes"][std::string(part.name)] =
            json_of(static_cast<const queue_figures&>(part));
        for (size_t i = 0; with_samples && i < part.samples.size(); ++i) {
            const std::optional<delay_sample>& delay = part.samples[i];
            figures["samples"].push_back(
                {{"mean_delay_ms", delay ? json(in_milliseconds(delay->mean)) : json()},
                 {"p99_delay_ms", delay ? json(in_milliseconds(delay->p99)) : json()}});
        }
    }
    for (size_t i = 0; with_samples && i < queue.samples.size(); ++i) {
        const bottleneck_sample& sample = queue.samples[i];
        made["samples"].push_back({{"link_use", sample.link_use},
                                   {"mean_delay_ms", in_milliseconds(sample.mean_delay)},
                                   {"p99_delay_ms", in_milliseconds(sample.p99_delay)},
                                   {"ce_marks", sample.ce_marks},
                                   {"sce_marks", sample.sce_marks},
                                   {"drops", sample.drops}});
    }
    return made;
}

json json_of(const flood_outcome& flood, bool with_samples) {
    json made{{"name", flood.name},
              {"delivered_bps", flood.delivered_rate},
              {"sent_packets", flood.sent_packets},
              {"delivered_packets", flood.delivered_packets}};
    for (size_t i = 0; with_samples && i < flood.samples.size(); ++i) {
        made["samples"].push_back({{"delivered_bps", flood.samples[i]}});
    }
    return made;
}

json json_of(const half_outcome& half) {
    return {{"limit_bps", half.limit.bits_per_second},
            {"rate_bps", half.rate},
            {"bytes", half.totals.bytes},
            {"drops", half.totals.drops},
            {"ce_marks", half.totals.ce_marks},
            {"sce_marks", half.totals.sce_marks},
            {"delay_p99_ms", in_milliseconds(half.delay_p99)}};
}

json json_of(const subscriber_outcome& found, bool with_samples) {
    using subscribers::down, subscribers::up;
    json made{{"id", found.id},
              {"name", found.name},
              {"parent", found.parent.empty() ? json() : json(found.parent)},
              {"rtt_ms", in_milliseconds(found.rtt)},
              {"retransmitted_share", found.retransmitted_share},
              {"down", json_of(found.halves[down])},
              {"up", json_of(found.halves[up])}};
    for (size_t i = 0; with_samples && i < found.samples.size(); ++i) {
        const subscriber_sample& sample = found.samples[i];
        made["samples"].push_back({{"down_bps", sample.rate[down]},
                                   {"up_bps", sample.rate[up]},
                                   {"down_limit_bps", sample.limit[down].bits_per_second},
                                   {"up_limit_bps", sample.limit[up].bits_per_second},
                                   {"rtt_ms", in_milliseconds(sample.rtt)}});
    }
    return made;
}

}  // namespace

std::string to_json(const outcome& found, bool with_samples) {
    const auto list_of = [with_samples](const auto& items) {
        json list = json::array();
        for (const auto& item : items) {
            list.push_back(json_of(item, with_samples));
        }
        return list;
    };
    json made{{"scenario", found.name},
              {"seed", found.seed},
              {"duration_ms", in_milliseconds(found.length)},
              {"warm_up_ms", in_milliseconds(found.warm_up)},
              {"sample_interval_ms", in_milliseconds(found.sample_interval)},
              {"problems", found.problems()},
              {"flows", list_of(found.flows)},
              {"floods", list_of(found.floods)},
              {"bottlenecks", list_of(found.bottlenecks)},
              {"appliance", json_of(found.appliance_counters)}};
    if (found.subscribers) {
        made["subscribers"] = list_of(found.subscribers->circuits);
        made["nodes"] = list_of(found.subscribers->nodes);
        made["others"] = json_of(found.subscribers->others, with_samples);
    }
    for (const link_outcome& link : found.links) {
        made["links"][std::string(link.name)] = json_of(link.counters)["link"];
    }
    return made.dump(2, ' ', false, json::error_handler_t::replace) + "\n";
}

}  // namespace aceline::sim
