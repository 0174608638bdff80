// Split flows whose state is gone. Their ends disagree on sequence numbers, so bridging would leave them
// hanging.
#pragma once

#include <map>

#include "service/flow.h"
#include "service/port_table.h"
#include "service/split_record.h"

namespace aceline::service {

// A reset must carry the sequence number that its receiver expects, which we have lost. So each end is sent a
// probe that draws an ACK, and we reset in reply to that. An end that answers with a reset has closed
// already.
class orphan_table final : task {
public:
    // The orphans' server ports are counted in `ports`.
    orphan_table(context& ctx, port_table& ports) : ctx_(ctx), ports_(ports) {}

    // `slot`, if any, is erased from the record when the flow is settled.
    void adopt(const packet::path& to_client, const packet::path& to_server, split_entry* slot,
               instant first_probe);
    // For a segment of no connection. True if it was an orphan's, and has been dealt with.
    bool intercept(const tcp::segment& arrived, const wire::shim& shim, const packet::path& reply) {
        return !ends_.empty() && answer(arrived, shim, reply);
    }
    size_t size() const { return ends_.size() / 2; }

    // Calls visit(path, path) with the ways to each orphan's client and server.
    template <class Visit>
    void for_each(Visit visit) const {
        for (const auto& [key, one] : ends_) {
            if (key.local_port == one.server_port &&
                (key.local_port != key.remote_port || key_order{}(key, one.other->route.key))) {
                visit(one.route, one.other->route);
            }
        }
    }

private:
    struct key_order {
        bool operator()(const wire::flow_key& a, const wire::flow_key& b) const {
            return std::tuple(a.remote(), a.local(), a.zone.raw) <
                   std::tuple(b.remote(), b.local(), b.zone.raw);
        }
    };

    struct end final : task, list_hook<end> {
        orphan_table* owner = nullptr;
        end* other = nullptr;
        split_entry* slot = nullptr;
        packet::path route;
        uint16_t server_port = 0;
        uint32_t probes = 0;
        bool settled = false;

        void run(instant now) override { owner->enqueue(*this, now); }
    };

    bool answer(const tcp::segment& arrived, const wire::shim& shim, packet::path reply);
    void enqueue(end& to, instant now);
    // Sends the next few probes that are due.
    void run(instant now) override;
    void probe(end& to, instant now);
    void settle(end& done);

    context& ctx_;
    port_table& ports_;
    intrusive_list<end> due_;
    std::pmr::unsynchronized_pool_resource memory_;
    std::pmr::map<wire::flow_key, end, key_order> ends_{&memory_};
};

// The way to the other end of a flow that is reached through `route`.
packet::path path_across(const packet::path& route, uint16_t port, packet::link_prefix prefix);

}  // namespace aceline::service
