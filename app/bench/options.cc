#include "app/bench/options.h"

#include <fmt/format.h>
#include <sched.h>

#include <algorithm>
#include <sstream>

#include "base/error.h"
#include "config/sections.h"
#include "config/values.h"

namespace aceline::bench {
namespace {

namespace value = config::value;

void reject_if(bool wrong, std::string_view option, std::string_view cause) {
    if (wrong) {
        throw input_error(fmt::format("{}: {}", option, cause));
    }
}

template <class Value>
Value parse(std::string_view option, std::string_view text, const config::value_type<Value>& type) {
    try {
        return type.parse(text);
    } catch (const config::bad_value& wrong) {
        throw input_error(fmt::format("{}: {}", option, wrong.what()));
    }
}

template <class Value>
void parse_into(Value& into, std::string_view option, std::string_view text,
                const config::value_type<Value>& type) {
    if (!text.empty()) {
        into = parse(option, text, type);
    }
}

template <class Value>
std::vector<Value> parse_all(std::string_view option, const std::vector<std::string>& texts,
                             const config::value_type<Value>& type) {
    std::vector<Value> values;
    values.reserve(texts.size());
    for (const std::string& text : texts) {
        values.push_back(parse(option, text, type));
    }
    return values;
}

std::vector<std::string> split_at_commas(const std::string& text) {
    std::vector<std::string> parts;
    std::istringstream list(text + ',');
    for (std::string part; std::getline(list, part, ',');) {
        parts.push_back(part);
    }
    return parts;
}

std::vector<cc::algorithm> controls_from(const options& given) {
    const std::vector<std::string_view> names = cc::algorithm::names();
    std::vector<cc::algorithm> controls;
    for (const size_t index : parse_all("--congestion", split_at_commas(given.congestion),
                                        value::word_index({names.begin(), names.end()}))) {
        controls.push_back(cc::algorithm::named(names[index]).value());
    }
    reject_if(controls.size() > 1 && given.workload != "rrul", "--congestion", "only rrul takes several");
    return controls;
}

emulated::marking marking_from(std::string_view text) {
    const auto count = value::integer<uint32_t>(1);
    const size_t colon = std::min(text.find(':'), text.size());
    const std::string_view kind = text.substr(0, colon);
    const std::string_view detail = text.substr(std::min(colon + 1, text.size()));
    const size_t slash = detail.find('/');
    if (text == "none" || text == "all") {
        return {.every = text == "all" ? 1U : 0U};
    }
    if (text.ends_with('%') && colon == text.size()) {
        return {.probability = parse("--mark", text, value::fraction())};
    }
    if (kind == "every") {
        return {.every = parse("--mark", detail, count)};
    }
    if (kind == "random") {
        return {.probability = parse("--mark", detail, value::fraction())};
    }
    reject_if(kind != "burst" || slash == std::string_view::npos, "--mark",
              "expected none, all, every:100, random:1% or burst:5/100");
    const emulated::marking runs{.every = parse("--mark", detail.substr(slash + 1), count),
                                 .burst = parse("--mark", detail.substr(0, slash), count)};
    reject_if(runs.burst > runs.every, "--mark", "a burst cannot be longer than its period");
    return runs;
}

load::client_settings traffic_from(const options& given) {
    const std::string& name = given.workload;
    const bool streams = name == "bulk" || name == "storm";
    const bool converses = name == "requests" || name == "churn";
    reject_if(!streams && !given.direction.empty(), "--direction", "applies only to bulk and storm");
    reject_if(!converses && !given.request.empty(), "--request", "applies only to requests and churn");
    reject_if(!converses && !given.response.empty(), "--response", "applies only to requests and churn");
    reject_if(name != "requests" && !given.pause.empty(), "--pause", "applies only to requests");

    load::client_settings traffic{.talk = load::idle(), .connections = 1'000'000};
    if (streams) {
        traffic.connections = 8;
        traffic.talk = given.direction == "down"   ? load::download()
                       : given.direction == "both" ? load::both_ways()
                                                   : load::upload();
        traffic.talk.segment_limit = name == "storm" ? 1 : 0;
    } else if (converses) {
        // An open loop must not run out of connections because the target is slow.
        traffic.connections = name == "churn" && !given.rate.empty() ? 16384 : 64;
        traffic.talk = load::exchanges(64, 64, name == "churn" ? 1 : load::endless);
        traffic.total = name == "churn" ? load::endless : 0;
    } else if (name == "rrul") {
        traffic = {.talk = load::both_ways(), .connections = 4};
    }
    traffic.talk.verify = given.verify;
    parse_into(traffic.connections, "--connections", given.connections,
               value::integer<uint32_t>(1, name == "rrul" ? 64 : 16'000'000));
    parse_into(traffic.talk.request, "--request", given.request, value::byte_count(1, uint64_t{1} << 40));
    parse_into(traffic.talk.response, "--response", given.response, value::byte_count(1, uint64_t{1} << 40));
    parse_into(traffic.talk.pause, "--pause", given.pause, value::time());
    parse_into(traffic.talk.segment_limit, "--segment", given.segment, value::size<uint32_t>(1, 9000));
    parse_into(traffic.per_second, "--open-rate", given.open_rate, value::number(1, 1e9));

    // Tiny segments, or very many connections, would take minutes to send the usual amount once stopped.
    const uint32_t segment = traffic.talk.segment_limit != 0 ? traffic.talk.segment_limit : 1448;
    traffic.talk.write_ahead = segment * std::clamp(65536 / traffic.connections, 1U, 256U);

    traffic.profile.cc.congestion = controls_from(given).front();
    traffic.profile.ecn.feedback =
        parse("--feedback", given.feedback, value::one_of<ecn::mode>({"off", "classic", "accecn"}));
    traffic.servers = parse_all("--target", given.targets, value::endpoint());
    return traffic;
}

void read_rate(const options& given, settings& config) {
    load::client_settings& traffic = config.traffic;
    load::conversation& talk = traffic.talk;
    const bool converses = given.workload == "requests" || given.workload == "churn";
    reject_if(given.workload == "idle" || given.workload == "rrul", "--rate",
              "applies only to bulk, storm, requests and churn");
    reject_if(!given.pause.empty() || !given.open_rate.empty(), "--rate",
              "goes with neither --pause nor --open-rate");
    reject_if(talk.response == load::endless && !config.has_server(), "--rate",
              "cannot pace a source that is not ours; give --server-device, or --direction up");
    const double exchange_bits = converses ? 8 * static_cast<double>(talk.request + talk.response) : 0;
    if (given.rate.ends_with("/s") && given.rate.find_first_not_of("0123456789.e") == given.rate.size() - 2) {
        reject_if(!converses, "--rate", "a stream takes a rate such as 1Gbit");
        const double count =
            parse("--rate", given.rate.substr(0, given.rate.size() - 2), value::number(1, 1e9));
        reject_if(count * exchange_bits > 1e13, "--rate", "that is more than 10 Tbit/s");
        config.offered = {static_cast<uint64_t>(count * exchange_bits)};
    } else {
        config.offered = parse("--rate", given.rate, value::rate());
    }
    reject_if(!config.offered, "--rate", "must be finite; without it, the load is what the target takes");
    const auto bits = static_cast<double>(config.offered.bits_per_second);
    if (given.workload == "churn") {
        traffic.per_second = bits / exchange_bits;
        traffic.arrivals = load::arrivals::evenly;
        traffic.most_opening = traffic.connections;
    } else if (converses) {
        talk.exchanges_per_second = bits / exchange_bits;
    } else {
        talk.bytes_per_second = bits / (talk.duplex ? 16 : 8);
    }
}

void read_marks(const options& given, settings& config) {
    const tcp::profile& profile = config.traffic.profile;
    config.mark = marking_from(!given.mark.empty()         ? given.mark
                               : given.workload == "storm" ? "random:50%"
                                                           : "none");
    config.mark.codepoint = given.mark_with == "ect1" ? wire::ecn_codepoint::ect1 : wire::ecn_codepoint::ce;
    reject_if(config.mark && profile.ecn.feedback == ecn::mode::off, "--mark",
              "nothing can be marked with --feedback off; give --mark none");
    reject_if(given.mark_with == "ect1" && profile.cc.congestion.traits().is_l4s, "--mark-with",
              "this congestion control sends ECT(1) already");
    parse_into(config.ack_loss, "--ack-loss", given.ack_loss, value::fraction());
    reject_if(config.ack_loss >= 1, "--ack-loss", "some ACKs must arrive");
}

aqm::settings egress_from(const std::string& option, const std::string& text, aqm::settings egress) {
    if (text.empty()) {
        return egress;
    }
    config::document block =
        text.find(':') != std::string::npos ? config::document(option, text) : config::document::load(text);
    egress = config::read_egress(block.root(), egress);
    block.finish();
    return egress;
}

void read_target(const options& given, settings& config) {
    for (const auto& [name, text] : {std::pair{"--through", &given.through},
                                     {"--target-cpu", &given.target_cpu},
                                     {"--workers", &given.workers},
                                     {"--clients", &given.clients},
                                     {"--egress", &given.egress},
                                     {"--lan-egress", &given.lan_egress},
                                     {"--wan-egress", &given.wan_egress}}) {
        reject_if(!config.in_process() && !text->empty(), name, "applies only without devices");
    }
    parse_into(config.target, "--through", given.through,
               value::one_of<built_in>({"proxy", "inline", "bridge", "forwarder"}));
    parse_into(config.clients, "--clients", given.clients, value::integer<uint32_t>(1, 4096));
    config.egress[0] =
        egress_from("--lan-egress", given.lan_egress, egress_from("--egress", given.egress, {}));
    config.egress[1] = egress_from("--egress", given.egress, {});
    // The clients are the subscribers in both directions.
    if (!config.egress[1].subscribers.empty() || !given.wan_egress.empty()) {
        config.egress[1].subscriber_match = aqm::subscriber_key::source;
    }
    config.egress[1] = egress_from("--wan-egress", given.wan_egress, config.egress[1]);
    reject_if(config.target == built_in::forwarder && (config.has_queues() || config.target_cpus.size() > 1),
              "--through", "the forwarder has one worker and no queues; use bridge");
}

void plan_rrul(const options& given, settings& config) {
    config.controls = controls_from(given);
    reject_if(config.controls.size() > config.traffic.connections, "--congestion",
              "names more controls than there are flows each way");
    reject_if(config.cpus.size() > 1, "--cpu", "rrul runs on one CPU");
    config.traffic.connections =
        2 * config.traffic.connections + static_cast<uint32_t>(config.controls.size());
    uint16_t highest = config.server_port;
    for (const wire::endpoint& target : config.traffic.servers) {
        highest = std::max(highest, target.port);
    }
    reject_if(highest + config.traffic.connections > 65536, "rrul", "its flows' ports would run past 65535");
}

side side_from(const side_options& given, const std::string& prefix) {
    const side made{given.device, parse_all(prefix + "-address", given.addresses, value::prefix()),
                    parse_all(prefix + "-gateway", given.gateways, value::address())};
    reject_if(made.device.empty() && !made.addresses.empty(), prefix + "-address",
              "needs " + prefix + "-device");
    reject_if(made.device.empty() && !made.gateways.empty(), prefix + "-gateway",
              "needs " + prefix + "-device");
    reject_if(!made.device.empty() && made.addresses.empty(), prefix + "-device",
              "needs " + prefix + "-address, such as 198.18.0.2/24");
    for (const wire::ip_address& gateway : made.gateways) {
        reject_if(
            std::ranges::none_of(made.addresses, [&](const auto& own) { return own.contains(gateway); }),
            prefix + "-gateway", "is not within the prefix of an address of that port");
    }
    return made;
}

void check_targets(const settings& config) {
    constexpr uint64_t ports_per_address = 64512;
    const side& client = config.client;
    reject_if(client.device.empty() != config.traffic.servers.empty(),
              client.device.empty() ? "--target" : "--client-device",
              client.device.empty() ? "needs --client-device" : "needs --target, such as 198.18.0.1:80");
    for (const wire::endpoint& target : config.traffic.servers) {
        const auto is_on_link = [&](const wire::ip_prefix& own) { return own.contains(target.address); };
        const auto has_family = [&](const wire::ip_address& via) {
            return via.is_v4() == target.address.is_v4();
        };
        reject_if(std::ranges::none_of(client.addresses, is_on_link) &&
                      std::ranges::none_of(client.gateways, has_family),
                  "--target",
                  "is not within the client's prefix; give --client-gateway, or a shorter prefix");
    }
    const uint64_t most = client.addresses.size() * config.traffic.servers.size() * ports_per_address;
    reject_if(!client.device.empty() && config.traffic.connections > most, "--connections",
              fmt::format("these addresses allow {}; repeat --client-address or --target for more", most));
}

void choose_cpus(const options& given, settings& config) {
    cpu_set_t set;
    sched_getaffinity(0, sizeof set, &set);
    std::vector<unsigned> allowed;
    for (unsigned cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
        if (CPU_ISSET(cpu, &set)) {
            allowed.push_back(cpu);
        }
    }
    const auto allowed_cpu = value::integer<unsigned>().checked([&](unsigned cpu) {
        if (std::ranges::find(allowed, cpu) == allowed.end()) {
            throw config::bad_value(fmt::format("this process may use CPUs {}", fmt::join(allowed, ", ")));
        }
    });
    config.cpus =
        given.cpus.empty() ? std::vector{allowed.front()} : parse_all("--cpu", given.cpus, allowed_cpu);
    std::vector<unsigned> spare(allowed.rbegin(), allowed.rend());
    if (!given.target_cpu.empty()) {
        spare = parse_all("--target-cpu", split_at_commas(given.target_cpu), allowed_cpu);
    } else if (spare.size() > 1 && !given.workers.empty()) {
        std::erase(spare, config.cpus.front());
    }
    size_t workers = given.target_cpu.empty() ? 1 : spare.size();
    parse_into(workers, "--workers", given.workers, value::integer<size_t>(1, 16));
    reject_if(workers > 16, "--target-cpu", "the target has at most 16 workers");
    for (size_t i = 0; i < workers; ++i) {
        config.target_cpus.push_back(spare[i % spare.size()]);
    }
    reject_if(config.in_process() && config.cpus.size() > 1, "--cpu",
              "without devices the generator has one CPU");
    reject_if(config.traffic.connections < config.cpus.size(), "--connections",
              "must be at least one for each CPU");
}

}  // namespace

settings settings_from(const options& given) {
    settings config{.workload = given.workload,
                    .traffic = traffic_from(given),
                    .client = side_from(given.client, "--client"),
                    .server = side_from(given.server, "--server"),
                    .server_port = parse("--server-port", given.server_port, value::integer<uint16_t>(1)),
                    .mtu = parse("--mtu", given.mtu, value::size<uint16_t>(576, 9000)),
                    .length = parse("--duration", given.duration, value::time(10ms)),
                    .warm_up = parse("--warm-up", given.warm_up, value::time()),
                    .timeout = parse("--timeout", given.timeout, value::time(100ms)),
                    .hugepages = parse("--hugepages", given.hugepages,
                                       value::one_of<config::choice>({"auto", "on", "off"})),
                    .eal_arguments = given.eal_arguments,
                    .software_checksums = given.software_checksums,
                    .yield_when_idle = given.sleep_when_idle};
    read_marks(given, config);
    parse_into(config.delay, "--delay", given.delay, value::time(0s, 2s));
    if (!given.rate.empty()) {
        read_rate(given, config);
    }
    check_targets(config);
    choose_cpus(given, config);
    read_target(given, config);
    if (given.workload == "rrul") {
        plan_rrul(given, config);
    }
    return config;
}

}  // namespace aceline::bench
