// The circuits and nodes of an appliance, and what an operator's ID picks out of them.
#pragma once

#include <functional>
#include <span>

#include "control/request.h"
#include "pipeline/settings.h"
#include "subscribers/store.h"

namespace aceline::control {

// The `subscribers` block, or one port's `egress.subscribers`, as it is at one moment.
struct subscriber_list {
    subscribers::store* store = nullptr;
    std::shared_ptr<const subscribers::directory> known;
    std::string port;                            // empty for the block
    std::optional<subscribers::direction> only;  // a port's list shapes one direction

    const subscribers::network& network() const { return *known->network; }
};
using subscriber_lists = std::vector<subscriber_list>;

// `stores` is as pipeline::subscribers_of() returns it. Lists without a circuit or a node are left out.
subscriber_lists open_lists(std::span<subscribers::store* const> stores, const pipeline::settings& settings);

// A circuit or a node.
struct subscriber_entry {
    const subscriber_list* list = nullptr;
    uint32_t index = 0;
    subscribers::kind which = subscribers::kind::circuit;

    subscribers::report report(instant now) const {
        return list->store->report_on(*list->known, which, index, now);
    }
    // Whether it may have any figure that is not zero.
    bool was_used() const {
        return which == subscribers::kind::node || list->store->was_used(*list->known, index);
    }

    friend auto operator<=>(const subscriber_entry&, const subscriber_entry&) = default;
};

// The circuit that has the address.
std::optional<subscriber_entry> circuit_at(const subscriber_lists& lists, const wire::ip_address& address);

// All that an ID names: circuits and nodes, what lies below those nodes, and the nodes above either.
class subscriber_scope {
public:
    // An empty ID names everything. An ID that nothing has may be an address of a circuit. Throws input_error
    // if it names nothing. It keeps a reference to `lists`.
    subscriber_scope(const subscriber_lists& lists, const subscriber_name& name);

    bool has_address(const wire::ip_address& address) const;
    // In the order of the configuration.
    void for_each(subscribers::kind which, const std::function<void(subscriber_entry)>& visit) const;

private:
    bool has_circuit(const subscriber_entry& circuit) const;
    void mark_nodes(const subscriber_entry& named);

    const subscriber_lists& lists_;
    std::vector<subscriber_entry> named_;  // empty: everything
    // Only the block has nodes. These are empty unless the ID has led to one.
    std::vector<bool> below_;
    std::vector<bool> above_;
};

// Sets or ends the override, and returns what it has changed. Throws input_error, having changed nothing, if
// the ID is unknown or is that of both a circuit and a node.
std::vector<subscriber_entry> override_rates(const subscriber_lists& lists, const rate_request& asked);

}  // namespace aceline::control
