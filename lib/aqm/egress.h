#pragma once

#include <memory>
#include <span>

#include "aqm/report.h"
#include "aqm/settings.h"
#include "packet/buffer.h"
#include "wire/flow_key.h"

namespace aceline::aqm {

// What all workers' egress stages on one port share: the port's and the subscribers' budgets. Thread-safe.
class shared_budget;
std::shared_ptr<shared_budget> make_shared_budget();

// Frames of our own senders, which ask room_for first, are not dropped for lack of room.
enum class origin : uint8_t { forwarded, own };

// Where one of our own flows stands in the queue.
struct flow_standing {
    bit_rate rate;        // of the port or of its subscriber; none if nothing limits it
    uint32_t queued = 0;  // bytes
    uint32_t room = 0;    // what it may add and still hold no more than its share of a short queue
    duration wait{};      // of its last frame
    duration retry{};     // without room: when some is likely to have been made
};

// One worker's shaper and queue on one port. It sees wire segments only, never a super-segment.
class egress {
public:
    egress(const settings& config, std::shared_ptr<shared_budget> budget, uint64_t seed);
    egress(egress&&) noexcept;
    ~egress();

    // Queued frames are kept.
    void reconfigure(const settings& config, instant now);
    // Nothing to shape, mark or rewrite, and nothing queued: frames may go straight to the NIC.
    bool transparent() const;
    // How many frames one of our own senders may add now. With none it waits, and is not dropped.
    uint32_t room_for(const wire::flow_key& leg) const;
    // Whether a flow that found no room may add one frame all the same, because it has next to nothing
    // queued. `is_short`: all that it has to send is less than a full segment.
    bool has_room_for_sparse(const wire::flow_key& leg, uint32_t flow_hash, bool is_short);
    // The subscriber, counted from 1, whose queue takes the frames that we send on this connection; or 0.
    uint32_t subscriber_of(const wire::flow_key& leg) const;

    flow_standing standing_of(uint32_t flow_hash, const wire::ip_address& source,
                              const wire::ip_address& destination);

    // Any Ethernet frame. Frames of one flow have one `flow_hash`.
    void enqueue(packet::buffer frame, uint32_t flow_hash, instant now, origin from = origin::forwarded);
    // The frames that may leave now, marked. The caller owns them.
    size_t dequeue(std::span<rte_mbuf*> frames, instant now);
    // When dequeue will next yield; `never` while empty.
    instant next_departure() const;

    egress_report report() const;

private:
    class stage;
    std::unique_ptr<stage> stage_;
};

}  // namespace aceline::aqm
