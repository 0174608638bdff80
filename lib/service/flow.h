// What every kind of flow has in common, and the worker's list of them.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "base/timer_wheel.h"
#include "net/stack.h"
#include "service/counters.h"
#include "service/report.h"
#include "tcp/connection.h"
#include "tcp/stack.h"
#include "wire/frame.h"

namespace aceline::service {

class flow;
class idle_flows;

// A timer with the action to run when it expires.
class task : public timer {
public:
    virtual void run(instant now) = 0;

protected:
    ~task() = default;
};

// What the services of one worker share.
struct context {
    tcp::stack& tcp;
    net::stack& net;
    packet::frame_sink& output;
    wire::worker_place place;
    counters<counter> counted;
    timer_wheel tasks;
    flow_observer* observer = nullptr;
    idle_flows* idle = nullptr;  // in inline mode
    bool draining = false;
    bool confirms_resets = false;  // during a shutdown: split flows that we reset become orphans
    duration probe_spacing{};      // between two probes of orphans
    uint32_t half_open = 0;
    // A flow keeps its slot, so that a listing can be resumed while others come and go.
    std::vector<flow*> slots;
    std::vector<uint32_t> free_slots;
    size_t displace_cursor = 0;  // where the search for an idle flow goes on

    size_t flow_count() const { return slots.size() - free_slots.size(); }
    // Whether a SYN must now be answered without keeping any state.
    bool must_stay_stateless() const {
        return half_open >= tcp.limits().half_open || tcp.limits().syn_cookies == tcp::cookie_use::always;
    }
    bool cookies_allowed() const { return tcp.limits().syn_cookies != tcp::cookie_use::off; }
};

// A service as it was configured when some flows began. After a reload it is kept until the last of them
// ends.
struct origin {
    context& ctx;
    std::string name;
    uint32_t flows = 0;
    std::shared_ptr<const std::vector<tcp::profile>> circuit_profiles;  // null if no circuit can have one

    // That of the circuit to which the route leads, if it has its own.
    const tcp::profile& profile_towards(const packet::path& route, const tcp::profile& usual) const {
        const size_t number = circuit_profiles != nullptr ? ctx.tcp.env().out.circuit_profile_of(route) : 0;
        // During a reload, a circuit may be ahead of this list.
        return number != 0 && number <= circuit_profiles->size() ? (*circuit_profiles)[number - 1] : usual;
    }
};

// How a client arrives: with a SYN, or with the ACK of a cookie.
struct incoming {
    const tcp::segment& segment;
    const packet::path& reply;
    const std::optional<tcp::cookie>& cookie;
    const tcp::client_key& client;
    const wire::frame_headers* headers = nullptr;  // in inline mode
};

// Lives in the TCP stack's block pool, and frees itself when its last leg has closed.
class flow : public tcp::application {
public:
    flow(const flow&) = delete;
    flow& operator=(const flow&) = delete;

    flow_report report() const;
    const tcp::profile& client_config() const { return client_.config(); }
    // Once, before it is opened or restored.
    void charge_to(const tcp::client_key& client);
    tcp::account_id account() const { return client_.account(); }
    // Zero unless it is established and has nothing to deliver.
    duration time_unused() const;
    // Resets it, to make room for another client's.
    void displace();
    virtual void reset() { client_.abort(); }
    // Frees it without sending anything to its peers.
    virtual void destroy() = 0;

    // For an upgrade. Restoring takes the place of opening. Tags 1 and 2 are the caller's, and 3 is for the
    // fields of the most derived class, which must come first.
    virtual void persist(tcp::snapshot& ar);
    origin& began_at() const { return origin_; }
    const wire::flow_key& client_key() const { return client_.key(); }
    virtual const tcp::connection* server_leg() const { return nullptr; }

    // Makes a flow and opens it. Returns its client leg, or null if there is no memory for it.
    template <class Flow, class Origin, class... Arguments>
    static tcp::connection* open_new(const incoming& from, Origin& began_at, Arguments... arguments) {
        Flow* made = nullptr;
        try {
            made = began_at.ctx.tcp.memory().template make<Flow>(began_at, arguments...);
            return &made->open(from);
        } catch (const std::bad_alloc&) {
            began_at.ctx.counted.add(counter::allocation_failures);
            if (made != nullptr) {
                began_at.ctx.counted.add(counter::flows_failed);
                made->destroy();
            }
            return nullptr;
        }
    }

protected:
    flow(origin& from, const tcp::profile& client_profile);
    ~flow();

    context& ctx() const { return origin_.ctx; }
    tcp::connection& client() { return client_; }
    const tcp::connection& client() const { return client_; }
    duration age() const { return ctx().tcp.now() - born_; }
    // Whether a leg has ended other than with a FIN each way.
    bool has_failed() const { return close_reason_ != tcp::close_reason::finished; }
    // Opens the client's leg: holds its SYN, or restores the state in its cookie.
    void open_client(const incoming& from);
    void end_half_open();
    // The first reason other than `finished` is the one reported.
    void note_close(tcp::close_reason reason);
    // Reports the flow, and destroys it.
    void finish();

private:
    origin& origin_;
    instant born_;
    uint32_t slot_ = 0;
    bool half_open_ = false;
    tcp::close_reason close_reason_ = tcp::close_reason::finished;
    tcp::connection client_;
};

}  // namespace aceline::service
