// Reads a scenario from YAML.
#include "app/sim/scenario.h"

#include <algorithm>
#include <filesystem>
#include <set>

#include "app/sim/read_link.h"
#include "app/sim/read_subscribers.h"
#include "app/sim/sweep.h"
#include "app/sim/topology.h"
#include "config/sections.h"

namespace aceline::sim {
namespace {

using config::block;
namespace value = config::value;

constexpr duration longest_run = 24h * 30;
constexpr size_t most_flows = 200;
constexpr uint64_t most_bytes = uint64_t{1} << 50;

class scenario_reader {
public:
    scenario_reader(config::document& file, const std::string& name)
        : root_(file.root()), profiles_(root_), folder_(std::filesystem::path(name).parent_path()) {
        plan_.name = std::filesystem::path(name).stem();
    }

    scenario read();

private:
    void read_appliance(const block& from);
    void read_ports(const block& from, conditions& into) const;
    void read_link(const block& from, two_way_link& into, const two_way_link& first) const;
    void read_changes();
    std::string read_name(const block& from, std::string fallback);
    void read_times(const block& from, duration& start, duration& stop) const;
    void read_flow(const block& from);
    void read_flood(const block& from);
    void require_bottleneck(const block& from, const flow& traffic, bool up) const;
    void choose_length(bool given);

    block root_;
    scenario plan_;
    config::profile_table profiles_;
    std::filesystem::path folder_;
    subscribers_reader subscribers_{plan_, profiles_, std::bind_front(&scenario_reader::read_link, this)};
    bool has_plans_ = false;
    std::set<std::string> names_;
    bool has_endless_traffic_ = false;
};

void scenario_reader::read_ports(const block& from, conditions& into) const {
    into.lan_egress = config::read_egress(from.child("lan").child("egress"), into.lan_egress, has_plans_);
    into.wan_egress = config::read_egress(from.child("wan").child("egress"), into.wan_egress, has_plans_);
}

void scenario_reader::read_appliance(const block& from) {
    appliance& box = plan_.appliance;
    box.role = root_.has("appliance") ? role::proxy : role::none;
    from.read("role", box.role, value::one_of<role>({"none", "proxy", "inline"}));
    from.read("workers", box.workers, value::integer<unsigned>(1, 16));
    for (const block& keys : from.list("upgrades")) {
        upgrade& added = box.upgrades.emplace_back();
        keys.require("at", added.at, value::time());
        keys.read("workers", added.workers, value::integer<unsigned>(1, 16));
        keys.read("pause", added.pause, value::time());
        keys.read("links_down", added.links_down, value::boolean());
        if (box.role == role::none) {
            keys.complain({}, "the scenario has no appliance");
        }
    }
    box.access = profiles_.choose(from, "client");
    box.core = profiles_.choose(from, "server");
    box.limits = config::read_limits(from.child("limits"), box.limits);
    const std::optional<block> plans = from.optional_child("subscribers");
    has_plans_ = plans.has_value();
    read_ports(from, plan_.initial);
    if (plans) {
        subscribers_.read_plans(*plans, plan_.initial);
    }
    const std::array<pipeline::port_settings, 2> ports{{{.name = "lan", .egress = plan_.initial.lan_egress},
                                                        {.name = "wan", .egress = plan_.initial.wan_egress}}};
    const config::surroundings known{profiles_, ports};
    known.check_signal(from, "client", box.access, 0);
    known.check_signal(from, "server", box.core, 1);
    if (box.role == role::none) {
        for (const char* port : {"lan", "wan"}) {
            if (from.has(port)) {
                from.complain(port, "with role none there are no ports; give a link a rate and a queue");
            }
        }
    }
}

void scenario_reader::read_link(const block& from, two_way_link& into, const two_way_link& first) const {
    sim::read_link(from, into, folder_);
    for (const auto way : {&two_way_link::down, &two_way_link::up}) {
        const bool had_medium = (first.*way).has_medium();
        if (had_medium ? !(into.*way).rate : (into.*way).has_medium()) {
            from.complain(
                "",
                had_medium
                    ? "a direction with aggregation or a trace always needs a rate"
                    : "a change can bring a trace or aggregation only to a direction that began with either");
            return;
        }
    }
}

void scenario_reader::read_changes() {
    for (const block& from : root_.list("changes")) {
        const change before = plan_.changes.empty() ? change{0s, plan_.initial} : plan_.changes.back();
        change next = before;
        if (from.require("at", next.at, value::time(0s, longest_run)) && next.at < before.at) {
            from.complain("at", "changes must be in the order of their times");
        }
        read_link(from.child("access"), next.to.access, plan_.initial.access);
        read_link(from.child("core"), next.to.core, plan_.initial.core);
        if (plan_.appliance.role == role::none) {
            from.refuse("lan", "the scenario has no appliance");
            from.refuse("wan", "the scenario has no appliance");
        } else {
            read_ports(from, next.to);
        }
        subscribers_.read_change(from, next.to);
        plan_.changes.push_back(next);
    }
}

std::string scenario_reader::read_name(const block& from, std::string fallback) {
    from.read("name", fallback, value::name());
    if (!names_.insert(fallback).second) {
        from.complain("name", "another flow or flood is named '" + fallback + "'");
    }
    return fallback;
}

void scenario_reader::read_times(const block& from, duration& start, duration& stop) const {
    from.read("start", start, value::time(0s, longest_run));
    std::optional<duration> given;
    if (from.read("stop", given, value::time(0s, longest_run)) && *given <= start) {
        from.complain("stop", "must be later than start");
    }
    stop = given.value_or(load::forever);
    if (root_.has("duration") && start >= plan_.length) {
        from.complain("start", "must be earlier than the scenario's duration");
    }
}

// Without one, an endless flow would send without bound, and the run would not end.
void scenario_reader::require_bottleneck(const block& from, const flow& traffic, bool up) const {
    const wire::ip_address client = traffic.address.value_or(topology::usual_client(plan_.ipv6));
    const auto is_limited = [&](const conditions& state) {
        if (limits_client(state, client, up)) {
            return true;
        }
        return up ? state.access.up.rate || state.core.up.rate || state.wan_egress.rate
                  : state.access.down.rate || state.core.down.rate || state.lan_egress.rate;
    };
    if (!is_limited(plan_.initial) || !std::ranges::all_of(plan_.changes, is_limited, &change::to)) {
        from.complain("", std::string("nothing limits this endless flow on its way ") + (up ? "up" : "down") +
                              "; give a link or a port of the appliance a rate");
    }
}

// A number, or the word `endless`.
config::value_type<uint64_t> or_endless(const config::value_type<uint64_t>& finite) {
    return {
        [finite](std::string_view text) { return text == "endless" ? load::endless : finite.parse(text); },
        [finite](const uint64_t& count) { return count == load::endless ? "endless" : finite.print(count); },
        finite.form};
}

load::size_distribution read_sizes(const block& from) {
    using shape = load::size_distribution::shape;
    load::size_distribution sizes{.is = from.has("values")   ? shape::list
                                        : from.has("median") ? shape::lognormal
                                                             : shape::pareto};
    const auto bytes = value::byte_count(1, most_bytes);
    from.read("distribution", sizes.is, value::one_of<shape>({"pareto", "lognormal", "list"}));
    if (sizes.is == shape::list) {
        from.require("values", sizes.values, bytes);
        return sizes;
    }
    if (sizes.is == shape::pareto) {
        from.read("alpha", sizes.alpha, value::number(0.01, 100));
    } else {
        sizes.least = 1;
        sizes.most = 1'000'000'000;
        from.read("median", sizes.median, bytes);
        from.read("sigma", sizes.sigma, value::number(0, 10));
    }
    from.read("min", sizes.least, bytes);
    from.read("max", sizes.most, bytes);
    if (sizes.least > sizes.most) {
        from.complain(from.has("max") ? "max" : "min",
                      "min must not be above max, which is " + bytes.print(sizes.most));
    }
    return sizes;
}

// Requests come at random, however long the earlier ones take.
void read_web_traffic(const block& from, load::client_settings& client) {
    from.require("per_second");
    client.sizes = read_sizes(from.child("sizes"));
    client.arrivals = load::arrivals::poisson;
    client.total = from.has("total") ? client.total : load::endless;
    if (!from.has("connections")) {
        client.connections = static_cast<uint32_t>(std::min<uint64_t>(client.total, 1000));
    }
    client.most_opening = client.connections;
}

load::conversation read_conversation(const block& from) {
    enum class kind : uint8_t { download, upload, both, exchanges, idle, web };
    kind flow_kind = from.has("request") || from.has("response") ? kind::exchanges : kind::download;
    from.read("kind", flow_kind,
              value::one_of<kind>({"download", "upload", "both", "exchanges", "idle", "web"}));
    if (flow_kind != kind::web) {
        from.refuse("sizes", "applies only to a flow of kind web");
    }
    if (flow_kind == kind::exchanges) {
        load::conversation talk = load::exchanges(64, 64);
        from.refuse("bytes", "a flow of exchanges has request and response instead");
        from.read("request", talk.request, value::byte_count(1, most_bytes));
        from.read("response", talk.response, value::byte_count(1, most_bytes));
        from.read("exchanges", talk.exchanges, or_endless(value::whole_number(1, UINT32_MAX)));
        from.read("pause", talk.pause, value::time(0s, longest_run));
        return talk;
    }
    for (const char* key : {"request", "response", "exchanges", "pause"}) {
        from.refuse(key, "applies only to a flow of kind exchanges");
    }
    if (flow_kind == kind::web) {
        from.refuse("bytes", "a web flow has sizes instead");
        return load::download_on_request();
    }
    if (flow_kind == kind::idle) {
        from.refuse("bytes", "an idle flow sends nothing");
        return load::idle();
    }
    uint64_t bytes = load::endless;
    from.read("bytes", bytes, or_endless(value::byte_count(1, most_bytes)));
    return flow_kind == kind::download ? load::download(bytes)
           : flow_kind == kind::upload ? load::upload(bytes)
                                       : load::both_ways(bytes);
}

void scenario_reader::read_flow(const block& from) {
    flow made{.name = read_name(from, "flow" + std::to_string(plan_.flows.size() + 1))};
    load::client_settings& client = made.client;
    const size_t earlier_mistakes = from.mistake_count();
    client.talk = read_conversation(from);
    from.read("connections", client.connections, value::integer<uint32_t>(1, 60'000));
    if (from.read("total", client.total, or_endless(value::whole_number(1, UINT32_MAX))) &&
        client.total < client.connections) {
        from.complain("total", "must be at least `connections`, which are open at once");
    }
    from.read("per_second", client.per_second, value::number(0.001, 1e8));
    if (client.talk.request_is_size) {
        read_web_traffic(from, client);
    }
    read_times(from, client.start, client.stop);
    client.profile = profiles_.choose(from, "client");
    made.server = profiles_.choose(from, "server");
    from.read("extra_rtt", made.extra_rtt, value::time(0s, 10s));
    made.address = subscribers_.read_client(from, made.extra_rtt);
    if (plan_.appliance.role == role::inline_split) {
        from.read("split", made.split, value::boolean());
    } else {
        from.refuse("split", "only an inline appliance can leave a flow unsplit");
    }
    const bool bulk_up = client.talk.request == load::endless;
    const bool bulk_down = client.talk.response == load::endless;
    for (const bool up : {false, true}) {
        if ((up ? bulk_up : bulk_down) && earlier_mistakes == 0 && from.mistake_count() == 0) {
            require_bottleneck(from, made, up);
        }
    }
    has_endless_traffic_ =
        has_endless_traffic_ || (client.stop == load::forever && !load::ends_by_itself(client));
    plan_.flows.push_back(made);
}

void scenario_reader::read_flood(const block& from) {
    flood made{.name = read_name(from, "flood" + std::to_string(plan_.floods.size() + 1))};
    if (from.require("rate", made.rate, value::rate()) && !made.rate) {
        from.complain("rate", "a flood needs a finite rate, such as 50Mbit");
    }
    from.read("direction", made.up, value::one_of<bool>({"down", "up"}));
    made.packet_size = std::min(plan_.access_mtu, plan_.core_mtu);
    from.read("packet_size", made.packet_size, value::size<uint32_t>(48, made.packet_size));
    from.read("ecn", made.ecn, codepoint_value());
    from.read("dscp", made.dscp, value::integer<uint8_t>(0, 63));
    made.address = subscribers_.read_client(from, std::nullopt);
    read_times(from, made.start, made.stop);
    from.read("burst", made.burst, value::time(1us, longest_run));
    from.read("gap", made.gap, value::time(1us, longest_run));
    if (from.has("burst") != from.has("gap")) {
        from.complain(from.has("gap") ? "gap" : "burst", "burst and gap go together");
    }
    if (plan_.appliance.role == role::proxy) {
        from.complain("", "a proxy forwards no UDP; set appliance.role to inline");
    }
    has_endless_traffic_ = has_endless_traffic_ || (plan_.flows.empty() && made.stop == load::forever);
    plan_.floods.push_back(made);
}

void scenario_reader::choose_length(bool given) {
    if (!given && !has_endless_traffic_) {
        plan_.length = 1h;
        plan_.sample_interval = plan_.sample_interval > 0s ? plan_.sample_interval : 50ms;
    } else if (!given) {
        for (const flow& traffic : plan_.flows) {
            plan_.length = std::max<duration>(plan_.length, traffic.client.start + 10s);
        }
    }
    if (plan_.warm_up >= plan_.length) {
        root_.complain("warm_up", "must be shorter than the scenario's duration");
    }
    if (plan_.sample_interval > 0s && plan_.length / plan_.sample_interval > 1'000'000) {
        root_.complain("sample_interval",
                       "gives more than a million samples; lengthen it, or set a duration");
    }
}

scenario scenario_reader::read() {
    root_.read("name", plan_.name, value::text());
    root_.read("description", plan_.description, value::text());
    root_.read("seed", plan_.seed, value::whole_number(0, UINT64_MAX));
    const bool length_given = root_.read("duration", plan_.length, value::time(1ms, longest_run));
    root_.read("warm_up", plan_.warm_up, value::time(0s, longest_run));
    root_.read("sample_interval", plan_.sample_interval, value::time(100us, longest_run));
    root_.read("poll_interval", plan_.poll_interval, value::time(0s, 100ms));
    root_.read("family", plan_.ipv6, value::one_of<bool>({"ipv4", "ipv6"}));
    read_appliance(root_.child("appliance"));

    const auto port_mtu = value::size<uint16_t>(plan_.ipv6 ? 1280 : 576, 9000);
    const block access = root_.child("access");
    access.read("port_mtu", plan_.access_mtu, port_mtu);
    read_link(access, plan_.initial.access, plan_.initial.access);
    const block core = root_.child("core");
    core.read("port_mtu", plan_.core_mtu, port_mtu);
    read_link(core, plan_.initial.core, plan_.initial.core);
    subscribers_.read_links(root_, false, plan_.initial);
    read_changes();

    for (const block& from : root_.list("flows")) {
        read_flow(from);
    }
    for (const block& from : root_.list("floods")) {
        read_flood(from);
    }
    if (plan_.flows.empty() && plan_.floods.empty()) {
        root_.require("flows");
    } else if (plan_.flows.size() > most_flows) {
        root_.complain("flows", "more than 200; give like flows one entry, with `connections`");
    }
    choose_length(length_given);
    return plan_;
}

scenario read_document(config::document file, const std::string& name, const overrides& changed) {
    for (const auto& [key, text] : changed) {
        set_key(file.tree(), key, text);
    }
    scenario plan = scenario_reader(file, name).read();
    file.finish();
    return plan;
}

}  // namespace

scenario load_scenario(const std::string& file, const overrides& changed) {
    return read_document(config::document::load(file), file, changed);
}

scenario parse_scenario(const std::string& name, std::string_view yaml, const overrides& changed) {
    return read_document(config::document(name, yaml), name, changed);
}

std::string_view built_in_scenario() {
    return R"(name: built-in
description: A server with Classic ECN, and an appliance that gives its clients L4S on a 50 Mbit/s line.
duration: 10s
warm_up: 2s
profiles:
  l4s: {congestion: prague}
  legacy: {feedback: classic}
appliance:
  role: proxy
  client: l4s
  lan:
    egress: {rate: 50Mbit, aqm: dualpi2}
access: {delay: 5ms}
core: {rate: 200Mbit, delay: 15ms}
flows:
  - {name: download, kind: download, client: l4s, server: legacy}
  - {name: pages, kind: download, bytes: 100KB, total: 14, per_second: 2, start: 2s, client: l4s, server: legacy}
  - {name: game, request: 100, response: 200, pause: 20ms, client: l4s, server: legacy}
)";
}

}  // namespace aceline::sim
