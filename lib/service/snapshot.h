// Freezes one worker's flows, and restores those that belong to another worker of a later run.
#pragma once

#include <functional>
#include <map>

#include "service/host.h"
#include "tcp/snapshot.h"

namespace aceline::service {

class flow;
struct origin;

// The tags of a snapshot's records.
namespace stored {
enum : uint8_t { header = 1, origin, flow, orphan, server, time_wait, worker, appliance };
}

// Is given whole chunks, each with its length in front.
using snapshot_sink = std::function<void(wire::bytes)>;

// Gathers records into chunks, which may be mixed with those of other workers.
class chunk_writer {
public:
    explicit chunk_writer(snapshot_sink sink);

    // `fields(ar)` names the record's fields.
    template <class Fields>
    void add(unsigned tag, Fields fields) {
        if (std::exchange(last_tag_, tag) > tag || chunk_.written().size() >= chunk_bytes) {
            flush();
        }
        chunk_.record(tag, true, [&] { fields(chunk_); });
    }
    void flush();

private:
    static constexpr size_t chunk_bytes = size_t{128} << 10;  // it stays in the cache

    snapshot_sink sink_;
    tcp::snapshot chunk_;
    std::vector<uint8_t> framed_;
    unsigned last_tag_ = 0;
};

struct flow_census {
    uint64_t flows = 0;
    uint64_t split_flows = 0;
    std::map<uint16_t, uint64_t> legs;  // by port
};
// Adds some flows to the census, and returns the next cursor. Start at 0; 0 again is the end.
uint64_t count_flows(host& services, uint64_t cursor, flow_census& census);

void freeze(host& services, chunk_writer& out);

struct restored_flows {
    uint64_t kept = 0;
    uint64_t lost = 0;  // they used a port that has gone

    restored_flows& operator+=(const restored_flows& more) {
        kept += more.kept;
        lost += more.lost;
        return *this;
    }
};

// For a host that has yet to be polled. Flows go on with the settings that they began with, as after a
// reload.
class restorer {
public:
    restorer(host& services, const settings& config);

    // Reads the chunk's records up to stored::server.
    void read(tcp::snapshot& chunk);
    restored_flows finish();

private:
    // A service, or inline mode, as a frozen worker had it. It is made when a flow first needs it.
    struct former_origin {
        std::optional<listener_settings> listener;
        std::optional<std::array<inline_side, 2>> sides;
        origin* made = nullptr;
    };

    void read_origin(tcp::snapshot& ar);
    void read_flow(tcp::snapshot& ar);
    void read_orphan(tcp::snapshot& ar);
    void read_server(tcp::snapshot& ar);
    flow* make_flow(former_origin& from, uint16_t client_port);

    host& services_;
    context& ctx_;
    const settings& config_;
    std::map<std::string, former_origin> origins_;  // by their stored form, which most workers share
    std::map<uint64_t, former_origin*> origin_ids_;
    restored_flows outcome_;
};

}  // namespace aceline::service
