#include <algorithm>
#include <set>

#include "config/pools.h"
#include "config/sections.h"

namespace aceline::config {
namespace {

// The ports that have this address; 0.0.0.0 and :: stand for all of their family. Throws bad_value if none
// has.
std::set<uint16_t> owners_of(const net::settings& network, const wire::ip_address& address) {
    std::set<uint16_t> ports;
    std::vector<std::string> owned;
    for (const net::interface_settings& interface : network.interfaces) {
        for (const wire::ip_prefix& own : interface.addresses) {
            if (own.address == address ||
                (address.is_unspecified() && own.address.is_v4() == address.is_v4())) {
                ports.insert(interface.port);
            }
            if (owned.size() < 8) {
                owned.push_back(to_string(own.address));
            }
        }
    }
    if (!ports.empty()) {
        return ports;
    }
    throw bad_value("no port owns " + to_string(address) + "; add it to a port's `addresses`" +
                    (owned.empty() ? "" : ", or use " + alternatives(owned)));
}

void check_server(const wire::endpoint& server, std::set<wire::endpoint>& seen,
                  const net::settings* network) {
    require_unicast(server.address);
    if (!seen.insert(server).second) {
        throw bad_value(to_string(server) + " is given twice");
    }
    if (network == nullptr) {
        return;
    }
    for (const net::interface_settings& interface : network->interfaces) {
        if (std::ranges::count(interface.addresses, server.address, &wire::ip_prefix::address) != 0) {
            throw bad_value(to_string(server.address) + " is our own address; a server must be another host");
        }
    }
    if (!port_towards(*network, server.address)) {
        throw bad_value("no route leads to " + to_string(server.address) +
                        "; give a port an address in its subnet or a `gateway`, or add to `routes`");
    }
}

service::proxy_settings read_proxy(const block& keys, const surroundings& known) {
    service::proxy_settings pool;
    std::set<wire::endpoint> seen;
    keys.read("proxy", pool.servers, pool_server_type().checked([&](const service::pool_server& server) {
        check_server(server, seen, known.network);
    }),
              "The servers. Each may be followed by `weight=N` (0 to 1000) and `backup`. A service has "
              "either this or `terminate`.");
    if (keys.has("proxy") && !keys.describing()) {
        keys.require("proxy");
    }
    pool.server = known.profiles.choose(keys, "server", "The profile of the leg to the server.");
    keys.read("balance", pool.balance,
              value::one_of<service::balance>({"round-robin", "least-connections", "source-hash"}),
              "How a server is chosen.");
    keys.read("retries", pool.retries, value::integer<uint32_t>(0, 64),
              "Further servers tried when one refuses or is silent.");
    keys.read("attempt_timeout", pool.attempt_timeout, value::time(1ms, 1h),
              "How long a silent server is waited for, while another remains to be tried.");
    keys.read("sources", pool.sources, value::address().checked([&](const wire::ip_address& source) {
        require_unicast(source);
        if (known.network != nullptr) {
            owners_of(*known.network, source);
        }
    }),
              "Our addresses towards the servers. Unless set, that of the port that leads there.");
    keys.read("proxy_protocol", pool.proxy_protocol,
              value::one_of<service::proxy_protocol>({"off", "v1", "v2"}),
              "Tell the server the client's address with a PROXY header.");
    keys.read("accept", pool.accept_early, value::one_of<bool>({"after-server", "early"}),
              "When the client is answered. `early` saves a round trip, and reports failure with a reset.");
    if (const auto health =
            keys.optional_child("health", "Check the servers. `on` takes the defaults, and only connects.")) {
        pool.health = read_health_check(*health);
    }
    for (const wire::endpoint& server : pool.servers) {
        const auto port =
            known.network != nullptr ? port_towards(*known.network, server.address) : std::nullopt;
        const size_t mistakes_before = keys.mistake_count();
        known.check_signal(keys, "server", pool.server, port.value_or(known.ports.size()));
        if (!pool.sources.empty() &&
            std::ranges::count(pool.sources, server.address.is_v4(), &wire::ip_address::is_v4) == 0) {
            keys.complain("sources", "has no address of the family of " + to_string(server));
        }
        if (keys.mistake_count() != mistakes_before) {
            break;
        }
    }
    return pool;
}

void read_action(const block& keys, const surroundings& known, service::listener_settings& listener) {
    std::optional<service::terminate_kind> kind;
    keys.read("terminate", kind,
              value::one_of<service::terminate_kind>({"echo", "discard", "source", "http"}),
              "Be the far end: echo, discard, send without end, or answer `GET /<n>` with n bytes.");
    if (keys.has("proxy") || !keys.has("terminate")) {
        if (keys.has("proxy") == keys.has("terminate")) {
            keys.complain({}, "needs either `proxy` or `terminate`, and not both");
        }
        listener.action = read_proxy(keys, known);
        return;
    }
    listener.action = kind.value_or(service::terminate_kind::discard);
    for (const char* key : {"server", "balance", "retries", "attempt_timeout", "sources", "proxy_protocol",
                            "accept", "health"}) {
        keys.refuse(key, "applies only to a service with `proxy`");
    }
}

std::string name_after(const wire::endpoint& listen) {
    std::string name = to_string(listen.address) + '-' + std::to_string(listen.port);
    std::ranges::replace(name, ':', '.');
    return name;
}

}  // namespace

std::vector<service::listener_settings> read_services(const block& parent, const surroundings& known) {
    std::vector<service::listener_settings> listeners;
    for (const block& keys : parent.list("services", "What listens on our own addresses.")) {
        service::listener_settings added;
        std::set<uint16_t> ports;
        const auto free_endpoint = value::endpoint().checked([&](const wire::endpoint& listen) {
            const auto other = std::ranges::find(listeners, listen, &service::listener_settings::listen);
            if (other != listeners.end()) {
                throw bad_value("service '" + other->name + "' already listens there");
            }
            if (known.network != nullptr) {
                ports = owners_of(*known.network, listen.address);
            }
        });
        if (keys.require("listen", added.listen, free_endpoint,
                         "An address of one of the ports, with a TCP port. 0.0.0.0 and [::] are all of their "
                         "family.")) {
            added.name = name_after(added.listen);
        }
        keys.read("name", added.name, value::name().checked([&](const std::string& name) {
            if (name == "inline" ||
                std::ranges::count(listeners, name, &service::listener_settings::name) != 0) {
                throw bad_value(quoted_text(name) + " is taken");
            }
        }),
                  "For `flows`, metrics and logs. Unless set, made from `listen`.");
        added.client = known.profiles.choose(keys, "client", "The profile of the leg to the client.");
        for (const uint16_t port : ports) {
            known.check_signal(keys, "client", added.client, port);
        }
        read_action(keys, known, added);
        listeners.push_back(std::move(added));
    }
    return listeners;
}

}  // namespace aceline::config
