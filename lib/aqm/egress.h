#pragma once

#include <memory>
#include <memory_resource>
#include <span>

#include "aqm/circuits/source.h"
#include "aqm/report.h"
#include "aqm/settings.h"
#include "packet/buffer.h"
#include "subscribers/busiest.h"

namespace aceline::aqm {

// What all workers' egress stages on one port share: its rate, and the circuits of `egress.subscribers`.
class shared_budget;
std::shared_ptr<shared_budget> make_shared_budget();
subscribers::store& own_subscribers_of(shared_budget& budget);

// Settings, with all that takes long to build from them. Any thread may prepare them.
struct prepared_egress {
    settings config;  // without `subscribers`, which are in `circuits`
    circuit_source circuits;
    std::shared_ptr<void> replaced;  // for a thread other than the worker's to free
};
// `circuits` are those of the `subscribers` block, if there is one.
prepared_egress prepare_egress(settings config, shared_budget& budget, circuit_source circuits = {});

// Frames of our own senders, which ask room_for first, are not dropped for lack of room.
enum class origin : uint8_t { forwarded, own };

// One of our own flows, as its frames will be.
struct own_flow {
    const wire::ip_address& source;
    const wire::ip_address& destination;
    uint32_t hash = 0;
    uint8_t dscp = 0;
    // On a proxy's leg to a server: the client, whose upload plan applies although no frame has its address.
    const wire::ip_address* uploader = nullptr;
};

// Where one of our own flows stands in the queue.
struct flow_standing {
    bit_rate rate;        // of the port, or the least on the way to its circuit; none if nothing limits it
    uint32_t queued = 0;  // bytes
    uint32_t room = 0;    // what it may add and still hold no more than its share of a short queue
    duration wait{};      // of its last frame
    duration retry{};     // without room: when some is likely to have been made
};

// One worker's shaper and queue on one port. It sees wire segments only, never a super-segment.
class egress {
public:
    egress(const settings& config, std::shared_ptr<shared_budget> budget, uint64_t seed);
    egress(const prepared_egress& first, std::shared_ptr<shared_budget> budget, uint64_t seed,
           std::pmr::memory_resource& memory = *std::pmr::new_delete_resource());
    egress(egress&&) noexcept;
    ~egress();

    // Queued frames are kept. So is the state of the queues, if only the rate or the circuits differ.
    void reconfigure(prepared_egress& change, instant now);
    void reconfigure(const settings& config, instant now);
    // Nothing to shape, mark or rewrite, and nothing queued: frames may go straight to the NIC.
    bool transparent() const;
    // How many frames one of our own senders may add now. With none it waits, and is not dropped.
    uint32_t room_for(const own_flow& flow);
    // Whether a flow that found no room may add one frame all the same, because it has next to nothing
    // queued. `is_short`: all that it has to send is less than a full segment.
    bool has_room_for_sparse(const own_flow& flow, bool is_short);
    flow_standing standing_of(const own_flow& flow);
    // The slot of the circuit whose queue takes the flow's frames, or 0.
    uint32_t subscriber_of(const own_flow& flow);
    // That circuit's profile, if its subscriber is at the flow's far end; or 0.
    uint16_t circuit_profile_of(const own_flow& flow);

    // Any Ethernet frame. Frames of one flow have one `flow_hash`. For `uploader`, see own_flow.
    void enqueue(packet::buffer frame, uint32_t flow_hash, instant now, origin from = origin::forwarded,
                 const wire::ip_address* uploader = nullptr);
    // Forwarded frames, each with its flow's hash in hash.usr. It owns them.
    void enqueue_forwarded(std::span<rte_mbuf* const> frames, instant now);
    // The frames that may leave now, marked. The caller owns them.
    size_t dequeue(std::span<rte_mbuf*> frames, instant now);
    // When dequeue will next yield; `never` while empty.
    instant next_departure() const;
    // When to call dequeue although it may yield nothing.
    instant next_upkeep() const;
    // Frames that have arrived on this port. They show the round trip to its subscribers.
    void observe(std::span<rte_mbuf* const> arrived, instant now);

    egress_report report() const;
    void append_busiest_others(std::vector<subscribers::address_report>& reports) const;
    void publish_usage();

private:
    class stage;
    std::shared_ptr<shared_budget> budget_;
    std::unique_ptr<stage> stage_;
};

}  // namespace aceline::aqm
