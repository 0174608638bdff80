#include "control/flows.h"

#include <fmt/format.h>

#include <algorithm>

#include "control/subscriber_view.h"
#include "pipeline/worker.h"

namespace aceline::control {
namespace {

constexpr size_t flows_per_job = 64;

void append_marks(std::string_view name, const ecn::mark_counts& marks, std::string& line) {
    fmt::format_to(std::back_inserter(line),
                   R"(,"{}":{{"ce_packets":{},"ce_bytes":{},"ect0_bytes":{},"ect1_bytes":{}}})", name,
                   marks.ce_packets, marks.ce_bytes, marks.ect0_bytes, marks.ect1_bytes);
}

// Written directly, since there may be millions. No name or address holds anything that needs escaping.
void append_leg(const tcp::leg_report& leg, std::string& line) {
    const auto out = std::back_inserter(line);
    fmt::format_to(
        out, R"({{"local":"{}","remote":"{}","state":"{}","feedback":"{}","congestion":"{}","fallbacks":[)",
        to_string(leg.key.local()), to_string(leg.key.remote()), leg.state, name_of(leg.feedback),
        leg.congestion);
    if (!leg.fallbacks.empty()) {
        fmt::format_to(out, R"("{}")", fmt::join(leg.fallbacks, R"(",")"));
    }
    line += ']';
    if (leg.shim) {
        fmt::format_to(out, R"(,"encapsulation":"{}")", to_string(leg.shim));
    }
    append_marks("received", leg.received, line);
    append_marks("reported", leg.reported, line);
    fmt::format_to(
        out,
        R"(,"reported_not_ect_bytes":{},"bytes_received":{},"bytes_acknowledged":{},"retransmissions":{})",
        leg.reported_not_ect_bytes, leg.bytes_received, leg.bytes_acknowledged, leg.retransmissions);
    fmt::format_to(
        out, R"(,"rtt_seconds":{:.6f},"min_rtt_seconds":{:.6f},"congestion_window":{},"send_window":{})",
        to_seconds(leg.rtt), to_seconds(leg.min_rtt), leg.congestion_window, leg.send_window);
    fmt::format_to(out, R"(,"receive_window":{},"in_flight":{},"unsent":{},"mss":{}}})", leg.receive_window,
                   leg.in_flight, leg.unsent, leg.mss);
}

bool matches(const service::flow_report& flow, const flows_request& wanted) {
    const auto on_a_leg = [&](auto test) { return test(flow.client) || (flow.server && test(*flow.server)); };
    const auto has_address = [&](const tcp::leg_report& leg) {
        return wanted.address->contains(leg.key.local_address) ||
               wanted.address->contains(leg.key.remote_address);
    };
    const auto has_port = [&](const tcp::leg_report& leg) {
        return leg.key.local_port == wanted.port || leg.key.remote_port == wanted.port;
    };
    return (!wanted.service || flow.service == wanted.service) &&
           (!wanted.address || on_a_leg(has_address)) && (!wanted.port || on_a_leg(has_port)) &&
           (!wanted.feedback || on_a_leg([&](const auto& leg) { return leg.feedback == wanted.feedback; })) &&
           (!wanted.fallback || on_a_leg([](const auto& leg) { return !leg.fallbacks.empty(); }));
}

double measure_of(const tcp::leg_report& leg, duration age, flow_order order) {
    const auto bytes = static_cast<double>(leg.bytes_received + leg.bytes_acknowledged);
    switch (order) {
        case flow_order::bytes:
            return bytes;
        case flow_order::rate:
            return bytes / to_seconds(std::max<duration>(age, 1ms));
        case flow_order::rtt:
            return to_seconds(leg.rtt);
        case flow_order::marks:
            return static_cast<double>(leg.received.ce_packets + leg.reported.ce_packets);
        case flow_order::retransmissions:
            return leg.retransmissions;
        default:
            return to_seconds(age);
    }
}

}  // namespace

void append_json(const service::flow_report& flow, std::string& lines, std::string_view closed_at,
                 std::string_view circuit) {
    fmt::format_to(std::back_inserter(lines), R"({{"service":"{}","age_seconds":{:.6f},)", flow.service,
                   to_seconds(flow.age));
    if (!closed_at.empty()) {
        fmt::format_to(std::back_inserter(lines), R"("closed_at":"{}","close_reason":"{}",)", closed_at,
                       flow.close_reason);
    }
    if (!circuit.empty()) {
        fmt::format_to(std::back_inserter(lines), R"("subscriber":{},)", json_text(circuit));
    }
    lines += R"("client":)";
    append_leg(flow.client, lines);
    lines += R"(,"server":)";
    if (flow.server) {
        append_leg(*flow.server, lines);
    } else {
        lines += "null";
    }
    lines += "}\n";
}

bool flow_selection::is_of_subscriber(const service::flow_report& flow) const {
    return wanted_.subscriber.id.empty() || scope_.has_address(flow.client.key.remote_address) ||
           (flow.server && scope_.has_address(flow.server->key.remote_address));
}

const tcp::leg_report& flow_selection::access_leg(const service::flow_report& flow) const {
    const auto has_circuit = [this](const tcp::leg_report& leg) {
        return wanted_.subscriber.id.empty() ? circuit_at(lists_, leg.key.remote_address).has_value()
                                             : scope_.has_address(leg.key.remote_address);
    };
    return flow.server && !has_circuit(flow.client) && has_circuit(*flow.server) ? *flow.server : flow.client;
}

double flow_selection::rank_of(const service::flow_report& flow) const {
    const flow_order order = wanted_.sort.value_or(flow_order::age);
    const auto measure = [&](const tcp::leg_report& leg) { return measure_of(leg, flow.age, order); };
    const double of_server = flow.server ? measure(*flow.server) : 0;
    const bool adds_up = order != flow_order::age && order != flow_order::bytes && order != flow_order::rate;
    switch (wanted_.leg) {
        case flow_leg::client:
            return measure(flow.client);
        case flow_leg::server:
            return of_server;
        case flow_leg::access:
            return measure(access_leg(flow));
        default:
            return measure(flow.client) + (adds_up ? of_server : 0);
    }
}

bool flow_selection::offer(std::vector<service::flow_report>& batch) {
    const auto is_full = [this] { return !wanted_.sort && wanted_.limit != 0 && matched_ == wanted_.limit; };
    for (service::flow_report& flow : batch) {
        if (!is_full() && matches(flow, wanted_) && is_of_subscriber(flow)) {
            ++matched_;
            kept_.push_back(std::move(flow));
        }
    }
    if (!wanted_.sort) {
        pass_on();
    } else if (wanted_.limit != 0 && kept_.size() > 4 * wanted_.limit) {
        keep_largest();
    }
    return !is_full();
}

void flow_selection::finish() {
    if (wanted_.sort) {
        keep_largest();
    }
    pass_on();
}

void flow_selection::keep_largest() {
    std::ranges::sort(kept_, std::greater(), [this](const auto& flow) { return rank_of(flow); });
    if (wanted_.limit != 0 && kept_.size() > wanted_.limit) {
        kept_.resize(wanted_.limit);
    }
}

void flow_selection::pass_on() {
    constexpr size_t bytes_per_write = 65536;
    std::string lines;
    for (const service::flow_report& flow : kept_) {
        const auto circuit = circuit_at(lists_, access_leg(flow).key.remote_address);
        append_json(flow, lines, {},
                    circuit ? circuit->list->network().circuits[circuit->index].id : std::string_view());
        if (lines.size() > bytes_per_write || &flow == &kept_.back()) {
            output_(lines);
            lines.clear();
        }
    }
    kept_.clear();
}

void list_flows(worker_set& workers, flow_selection& selection) {
    struct page {
        uint64_t cursor = 0;
        std::vector<service::flow_report> flows;
    };
    const auto next = std::make_shared<page>();
    next->flows.reserve(flows_per_job);
    bool wanted = true;
    for (size_t index = 0; wanted && index < workers.size(); ++index) {
        do {
            next->flows.clear();
            workers.run_on(index, [next](pipeline::worker& worker, instant) {
                next->cursor = worker.list_flows(next->cursor, flows_per_job, next->flows);
            });
            wanted = selection.offer(next->flows);
        } while (wanted && next->cursor != 0);
    }
    selection.finish();
}

}  // namespace aceline::control
