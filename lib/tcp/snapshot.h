// Freezes connections and restores them, in the same or a later release.
//
// A snapshot holds the protocol's state: what the peer knows or has been promised, and the bytes that we owe
// it. The rest is rebuilt or learnt again. Times are those of the worker's clock, which an upgrade does not
// reset.
#pragma once

#include "base/archive.h"
#include "packet/path.h"
#include "packet/pool.h"
#include "packet/slice.h"

namespace aceline::tcp {

// What has become of one of the frozen worker's ports.
struct port_successor {
    uint16_t index = 0;
    wire::mac_address mac;
    uint16_t mtu = 0;
};

class snapshot : public archive {
public:
    // A slice of `constants` is stored as its position there, so that it takes no buffer when restored.
    explicit snapshot(wire::bytes constants) : constants_(constants) {}
    // `ports` is indexed by the frozen worker's port numbers.
    snapshot(bytes stored, wire::bytes constants, std::span<const std::optional<port_successor>> ports)
        : archive(stored), constants_(constants), ports_(ports) {}

    void address(unsigned tag, wire::ip_address& value);
    void endpoint(unsigned tag, wire::endpoint& value);
    // These three renumber the port. One that has gone is read as port 0.
    void port(unsigned tag, uint16_t& index) { index = successor_of(value(tag, index)).index; }
    void key(unsigned tag, wire::flow_key& flow) { key_and_port(tag, flow); }
    void route(unsigned tag, packet::path& path);
    // Whether a port that has gone was read since the last call.
    bool met_missing_port() { return std::exchange(met_missing_port_, false); }

    // Payload takes tags 1 to 3 of its record. It may come back in several slices, and an empty one in none.
    void write_payload(const packet::slice& payload);
    // Throws runtime_error if the pool runs out.
    template <class Take>
    void read_payload(packet::pool& buffers, Take take) {
        for (wire::bytes rest = blob(1, {}); !rest.empty();) {
            take(copy_front(rest, buffers));
        }
        if (const wire::bytes constant = read_constant(); !constant.empty()) {
            take(packet::slice::of_constant(constant));
        }
    }

private:
    port_successor successor_of(uint16_t index);
    port_successor key_and_port(unsigned tag, wire::flow_key& flow);
    static packet::slice copy_front(wire::bytes& rest, packet::pool& buffers);
    wire::bytes read_constant();

    wire::bytes constants_;
    std::span<const std::optional<port_successor>> ports_;
    bool met_missing_port_ = false;
};

struct profile;
void persist(archive& ar, profile& config);

}  // namespace aceline::tcp
