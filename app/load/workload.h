// What the load generator is asked to do.
#pragma once

#include <algorithm>
#include <optional>
#include <vector>

#include "app/load/sizes.h"
#include "tcp/settings.h"
#include "wire/address.h"

namespace aceline::load {

inline constexpr uint64_t endless = UINT64_MAX;
inline constexpr duration forever = duration::max();

// What is said on one connection. There is no header: both ends are given the same conversation. So a client
// can also upload to any discard service, download from any source, and exchange equal amounts with any echo.
// The client closes first, and its FIN ends an endless response.
struct conversation {
    uint64_t request = 0;   // bytes from the client in each exchange
    uint64_t response = 0;  // bytes from the server, once it has the whole request
    uint64_t exchanges = 1;
    bool duplex = false;                // one exchange, whose response does not wait for the request
    duration pause{};                   // between exchanges
    duration linger{};                  // between the last exchange and the client's FIN
    bool verify = true;                 // compare every byte that arrives with the generator's pattern
    uint32_t segment_limit = 0;         // the most payload in a segment; 0 is the MSS
    uint32_t write_ahead = UINT32_MAX;  // the most that waits unsent, and so must still go after a stop
    // An open loop: the connections of a party take turns to write this much, whatever has come back.
    double bytes_per_second = 0;      // of an endless stream
    double exchanges_per_second = 0;  // each is timed from when it was due
    bool request_is_size = false;     // its eight bytes say how long the response is
};

constexpr conversation upload(uint64_t bytes = endless) {
    return {.request = bytes};
}

constexpr conversation download(uint64_t bytes = endless) {
    return {.response = bytes};
}

constexpr conversation both_ways(uint64_t bytes = endless) {
    return {.request = bytes, .response = bytes, .duplex = true};
}

constexpr conversation exchanges(uint64_t request, uint64_t response, uint64_t count = endless) {
    return {.request = request, .response = response, .exchanges = count};
}

// For a client that has `sizes`.
constexpr conversation download_on_request() {
    return {.request = sizeof(uint64_t), .response = UINT32_MAX, .request_is_size = true};
}

constexpr conversation idle() {
    return {.linger = forever};
}

// What `per_second` means. In an open loop a connection that is late is timed from when it was due.
enum class arrivals : uint8_t { at_most, evenly, poisson };

struct client_settings {
    std::vector<wire::endpoint> servers;  // taken in turn
    conversation talk;
    tcp::profile profile;
    uint32_t connections = 1;  // at once
    uint64_t total = 0;     // above `connections`, each that closes is replaced until this many were opened
    double per_second = 0;  // the most that are opened; 0 is no limit
    uint32_t most_opening = 256;            // handshakes at once
    std::vector<wire::ip_address> sources;  // empty: the address of the interface that leads to the server
    duration start{};                       // both count from when the client is added
    duration stop = forever;
    load::arrivals arrivals = load::arrivals::at_most;
    std::optional<size_distribution> sizes;
    uint64_t seed = 1;  // of the last two
};

inline bool ends_by_itself(const client_settings& client) {
    const conversation& talk = client.talk;
    return std::max({talk.request, talk.response, talk.exchanges, client.total}) != endless &&
           talk.linger != forever;
}

struct server_settings {
    wire::endpoint listen;  // an unspecified address stands for all of ours
    conversation talk;
    tcp::profile profile;
};

}  // namespace aceline::load
