// Reassembles fragmented TCP, within fixed bounds.
//
// Only a datagram's first fragment has the ports, so all fragments first meet on the worker that owns their
// pair of addresses. Those for one of our addresses are reassembled there. Those in transit follow their
// first fragment to the flow's owner, which reassembles them if the flow is split, and otherwise bridges them
// as they came.
#pragma once

#include "net/partial_datagram.h"
#include "pipeline/context.h"
#include "pipeline/parsed_frame.h"

namespace aceline::pipeline {

// The port on which fragments in transit arrive.
class transit_port {
public:
    // Whether we terminate the flow. `first` has its key, and perhaps not all of its TCP header.
    virtual bool terminates(const parsed_frame& first) const = 0;
    virtual void bridge_fragment(net::fragment& passing) = 0;

protected:
    ~transit_port() = default;
};

class fragment_input {
public:
    static constexpr uint32_t most_buffers = 256;

    explicit fragment_input(const context& parts);

    // Owns the fragment, whose IP header has been checked. Returns the whole datagram if this completes one.
    // `transit` is null for one of our addresses. `steered`: another worker has sent it to the flow's owner.
    rte_mbuf* receive(uint16_t port, parsed_frame& parsed, transit_port* transit, bool steered = false);

    void poll(instant now) {
        if (now >= next_deadline_) [[unlikely]] {
            expire(now);
        }
    }
    instant next_deadline() const { return next_deadline_; }
    // Gives up every datagram. It must be called before a transit_port is destroyed.
    void clear() { expire(never); }

private:
    enum class fate : uint8_t { undecided, reassemble, bridge, steer };

    struct datagram {
        wire::flow_key addresses;  // without ports
        uint64_t id = 0;           // with the PPPoE session or the labels
        transit_port* transit = nullptr;
        fate decided = fate::undecided;
        unsigned owner = 0;  // for `steer`
        instant deadline;
        net::partial_datagram held;
        uint32_t buffers = 0;
        // For `bridge` and `steer`, which end when all of it has been passed on.
        uint32_t bytes_passed = 0;
        uint32_t length = UINT32_MAX;
    };

    datagram& find_or_add(const wire::flow_key& addresses, uint64_t id, transit_port* transit);
    void decide(datagram& whole, uint16_t port, parsed_frame& first);
    void pass_on(datagram& whole, net::fragment& part);
    rte_mbuf* hold(datagram& whole, net::fragment& part);
    std::vector<net::fragment> release(datagram& whole);
    void give_up(datagram& whole);
    void erase(datagram& whole);
    void expire(instant now);

    context parts_;
    std::vector<datagram> datagrams_;  // oldest first
    uint32_t buffers_held_ = 0;
    instant next_deadline_ = never;
};

}  // namespace aceline::pipeline
