// A flow of inline mode: two legs, each of which stands in for the end that is behind the other.
#pragma once

#include <typeinfo>

#include "service/inline_mode.h"
#include "service/relay.h"
#include "wire/frame.h"

namespace aceline::service {

class split_flow final : public relay {
public:
    split_flow(inline_mode::generation& from, uint32_t client_side);
    ~split_flow();
    void destroy() override { ctx().tcp.memory().destroy(this); }

    // Null if something else owns the leg.
    static split_flow* of(const tcp::connection& leg) {
        tcp::application& owner = leg.owner();
        return typeid(owner) == typeid(split_flow) ? static_cast<split_flow*>(&owner) : nullptr;
    }

    // Holds the client's SYN and dials the server. Returns the client's leg.
    tcp::connection& open(const incoming& from);
    // The client has sent something other than a SYN while its SYN is held, so the server's answer went round
    // us. The flow is forgotten, and the caller bridges the segment.
    void yield_to_bypass(const tcp::segment& arrived);
    // `leg` is about to take a segment with these headers. The other leg will send with the same.
    void mirror_headers(tcp::connection& leg, const wire::frame_headers& headers);
    // `frame` is an ICMP error that has ended our attempt to reach the server.
    void relay_dial_error(const rte_mbuf& frame);

    void on_established(tcp::connection& leg) override;
    void on_closed(tcp::connection& leg, tcp::close_reason reason) override;

private:
    inline_mode::generation& generation() const { return static_cast<inline_mode::generation&>(began_at()); }
    inline_mode& mode() const { return generation().mode; }
    void record();
    void leave_record();

    split_entry& slot_;
    uint16_t server_port_ = 0;
    uint8_t legs_closed_ = 0;
    bool recorded_ = false;
    bool reset_by_us_ = false;
    bool peer_unresponsive_ = false;
};

}  // namespace aceline::service
