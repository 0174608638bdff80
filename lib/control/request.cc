#include "control/request.h"

#include <map>
#include <nlohmann/json.hpp>
#include <sstream>

#include "base/error.h"
#include "config/reader.h"

namespace aceline::control {
namespace {

namespace value = config::value;

using exact_texts = std::map<std::string, std::string>;

// An id may be any text, and YAML's reader takes less than that. So JSON's reader takes ids out first.
exact_texts take_ids(std::string& line) {
    constexpr int most_depth = 2;
    bool flat = true;
    nlohmann::json parsed = nlohmann::json::parse(
        line, [&](int depth, auto /*event*/, auto& /*value*/) { return flat = flat && depth <= most_depth; },
        false);
    exact_texts ids;
    for (const char* key : {"id", "subscriber"}) {
        if (flat && parsed.contains(key) && parsed[key].is_string()) {
            ids[key] = std::exchange(parsed[key], "-");
            line = parsed.dump();
        }
    }
    return ids;
}

subscriber_name read_name(const config::block& keys, const char* key, const exact_texts& ids) {
    subscriber_name name;
    keys.read(key, name.id, value::text());
    if (ids.contains(key)) {
        name.id = ids.at(key);
    }
    keys.read("kind", name.which, value::one_of<subscribers::kind>({"circuit", "node"}));
    return name;
}

subscribers_request read_subscribers_request(const config::block& keys, const exact_texts& ids) {
    subscribers_request asked{read_name(keys, "id", ids)};
    keys.read("sort", asked.sort,
              value::one_of<subscriber_order>(
                  {"worst", "bytes", "rate", "use", "delay", "rtt", "loss", "drops", "marks"}));
    keys.read("tree", asked.tree, value::boolean());
    keys.read("overridden", asked.overridden, value::boolean());
    keys.read("limit", asked.limit, value::integer<uint64_t>(0, UINT32_MAX));
    return asked;
}

rate_request read_rate_request(const config::block& keys, const exact_texts& ids) {
    rate_request asked{read_name(keys, "id", ids)};
    keys.require("id");
    const auto rate = value::rate().checked([](bit_rate wanted) {
        if (wanted && wanted < subscribers::least_rate) {
            throw config::bad_value("must be at least " + value::rate().print(subscribers::least_rate));
        }
    });
    keys.read("down", asked.rates[subscribers::down], rate);
    keys.read("up", asked.rates[subscribers::up], rate);
    keys.read("clear", asked.clear, value::boolean());
    if (asked.clear == (keys.has("down") || keys.has("up"))) {
        keys.complain("", "give a rate with --down or --up, or else --clear");
    }
    return asked;
}

flows_request read_flows_request(const config::block& keys, const exact_texts& ids) {
    flows_request asked{.subscriber = read_name(keys, "subscriber", ids)};
    keys.read("service", asked.service, value::text());
    keys.read("address", asked.address, value::prefix());
    keys.read("port", asked.port, value::integer<uint16_t>(1));
    keys.read("feedback", asked.feedback,
              value::one_of<ecn::mode>({"off", "classic", "accecn", "accecn-2014"}));
    keys.read("fallback", asked.fallback, value::boolean());
    keys.read("sort", asked.sort,
              value::one_of<flow_order>({"age", "bytes", "rate", "rtt", "marks", "retransmissions"}));
    if (keys.read("leg", asked.leg, value::one_of<flow_leg>({"both", "client", "server", "access"})) &&
        !keys.has("sort")) {
        keys.complain("leg", "says which leg to sort by, so it needs --sort");
    }
    keys.read("limit", asked.limit, value::integer<uint64_t>(0, UINT32_MAX));
    return asked;
}

drain_request read_drain_request(const config::block& keys) {
    drain_request asked;
    keys.read("timeout", asked.timeout, value::time());
    keys.read("wait", asked.wait, value::boolean());
    return asked;
}

capture_request read_capture_request(const config::block& keys, const std::vector<std::string>& port_names) {
    capture_request asked;
    keys.read("port", asked.ports, value::reference("port", port_names).as<uint16_t>());
    keys.read("direction", asked.direction, value::one_of<capture_direction>({"both", "in", "out"}));
    keys.read("filter", asked.filter, value::text());
    keys.read("snaplen", asked.snap_length, value::integer<uint32_t>(14, asked.snap_length));
    keys.read("count", asked.count, value::integer<uint64_t>());
    keys.read("duration", asked.time, value::time());
    return asked;
}

request read_request(const config::block& keys, const std::vector<std::string>& port_names,
                     const exact_texts& ids) {
    enum class verb : uint8_t { stats, flows, reload, drain, capture, upgrade, subscribers, rate };
    verb command = verb::stats;
    keys.require("command", command,
                 value::one_of<verb>(
                     {"stats", "flows", "reload", "drain", "capture", "upgrade", "subscribers", "rate"}));
    switch (command) {
        case verb::flows:
            return read_flows_request(keys, ids);
        case verb::subscribers:
            return read_subscribers_request(keys, ids);
        case verb::rate:
            return read_rate_request(keys, ids);
        case verb::reload:
            return reload_request{};
        case verb::upgrade:
            return upgrade_request{};
        case verb::drain:
            return read_drain_request(keys);
        case verb::capture:
            return read_capture_request(keys, port_names);
        default:
            return stats_request{};
    }
}

}  // namespace

bool is_complete_request(std::string_view received) {
    return received.find('\n') != std::string_view::npos;
}

request parse_request(std::string_view line, const std::vector<std::string>& port_names) {
    try {
        // JSON is YAML, so an argument is read as it would be in the configuration.
        std::string first_line(line.substr(0, line.find('\n')));
        const exact_texts ids = take_ids(first_line);
        config::document text({}, first_line);
        request asked = read_request(text.root(), port_names, ids);
        text.finish();
        return asked;
    } catch (const input_error& wrong) {
        // A request has no file and no lines.
        std::string causes;
        std::istringstream mistakes(wrong.what());
        for (std::string mistake; std::getline(mistakes, mistake);) {
            causes += (causes.empty() ? "" : "\n") + mistake.substr(mistake.find(' ') + 1);
        }
        throw input_error(causes);
    }
}

bool is_complete_http_request(std::string_view received) {
    return received.find("\n\r\n") != std::string_view::npos ||
           received.find("\n\n") != std::string_view::npos;
}

http_request parse_http_request(std::string_view received) {
    std::istringstream first_line(std::string(received.substr(0, received.find('\n'))));
    std::string method;
    std::string target;
    std::string version;
    first_line >> method >> target >> version;
    if (!version.starts_with("HTTP/1.") || !is_complete_http_request(received)) {
        return {};
    }
    const size_t mark = target.find('?');
    return {method, target.substr(0, mark), mark == std::string::npos ? "" : target.substr(mark + 1)};
}

}  // namespace aceline::control
