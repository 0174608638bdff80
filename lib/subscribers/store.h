// The circuits and nodes of a running appliance. The control thread changes their rates in place, and builds
// a new directory for the workers to swap in. Neither a change nor a report needs any of a worker's time.
#pragma once

#include <map>
#include <mutex>

#include "subscribers/directory.h"
#include "subscribers/follower.h"
#include "subscribers/slot_array.h"
#include "subscribers/usage.h"

namespace aceline::subscribers {

enum class kind : uint8_t { circuit, node };

struct half_report {
    bit_rate limit;  // in force: the plan, an override, or what a node has found its link to carry
    bit_rate guaranteed;
    bool overridden = false;
    bool follows = false;
    bit_rate rate;
    traffic_totals totals;
    duration delay_p99{};
};

// A node's figures cover every circuit below it. The texts belong to the directory.
struct report {
    std::string_view id;  // of a node, its name
    std::string_view name;
    std::string_view parent;  // empty if it has none
    duration rtt{};
    double retransmitted_share = 0;
    std::array<half_report, 2> halves;  // by direction
};

// A direction that is not set keeps its plan.
using rate_override = std::array<std::optional<bit_rate>, 2>;
using override_list = std::map<std::pair<kind, std::string>, rate_override>;

// Slots that have been given up are not used again at once, so there are more slots than circuits.
inline constexpr uint32_t most_circuit_slots = 3 * most_circuits;

class store {
public:
    store();
    store(const store&) = delete;
    store& operator=(const store&) = delete;
    ~store();

    // For control threads.

    // Applies what differs from the network before, and returns the directory for the workers. Null is an
    // empty network. A second call with the same network costs nothing.
    std::shared_ptr<const directory> update(std::shared_ptr<const network> wanted);
    std::shared_ptr<const directory> current() const;

    // Sets the directions that `rates` has, or ends the override if it has neither. An override lasts until
    // then, or until its circuit or node is removed. False if there is no such id.
    bool override_rates(kind which, std::string_view id, const rate_override& rates);
    override_list overrides() const;

    // `index` is into the circuits or nodes of `known`. The figures lag by up to a quarter of a second.
    report report_on(const directory& known, kind which, uint32_t index, instant now) const;
    report report_on_others(instant now) const;  // the traffic of no circuit
    // Whether it has carried any traffic. It is much cheaper than a report.
    bool was_used(const directory& known, uint32_t circuit_index) const;
    // It takes no lock, so a forked process may call it.
    std::array<traffic_totals, 2> totals_of(const directory& known, kind which, uint32_t index) const;
    // For an upgrade. `id` is empty for the traffic of no circuit. An unknown one is ignored.
    void add_earlier_totals(kind which, std::string_view id, const std::array<traffic_totals, 2>& totals);

    // For workers.

    circuit_limit& circuit_at(uint32_t slot, direction way) const { return circuits_[slot][way]; }
    node_limit& node_at(uint32_t slot, direction way) const { return node_limits_[slot][way]; }
    // These three add to the circuit and to every node above it.
    void add_traffic(uint32_t slot, direction way, uint32_t epoch, const traffic_totals& more,
                     const delay_bins& delays);
    void add_rtt(uint32_t slot, instant sent_at, instant now);
    void add_segments(uint32_t slot, uint32_t sent, uint32_t retransmitted, instant now);
    // Adjusts a few of the nodes that follow their links, if any is due. Returns when to call again.
    instant follow_links(const directory& known, instant now);

private:
    struct node_state {
        usage used;
        follower link;
    };

    // Hands out slots from 1.
    class slot_pool {
    public:
        uint32_t take();
        // Queued frames may still refer to them, so they rest until the next call.
        void give_back(std::vector<uint32_t> slots);
        uint32_t end() const { return end_; }

    private:
        uint32_t end_ = 1;
        std::vector<uint32_t> free_;
        std::vector<uint32_t> resting_;
    };

    void write_node(const directory& known, uint32_t index, bool restart);
    void write_circuit(const directory& known, uint32_t index);
    rate_pair rates_in_force(kind which, const std::string& id, rate_pair plan) const;
    void clear_circuit(uint32_t slot);
    usage* usage_of(uint32_t slot);
    template <class Visit>
    void for_each_above(uint32_t slot, Visit visit);

    slot_array<std::array<circuit_limit, 2>, most_circuit_slots> circuits_;
    slot_array<std::atomic<usage*>, most_circuit_slots> usages_;  // each is made on first use
    slot_array<std::array<node_limit, 2>, 3 * most_nodes> node_limits_;
    slot_array<node_state, 3 * most_nodes> nodes_;

    std::mutex update_mutex_;  // one change at a time
    slot_pool circuit_slots_;
    slot_pool node_slots_;

    mutable std::mutex mutex_;  // for these two, which are written with both held
    std::shared_ptr<const directory> current_;
    override_list overrides_;

    std::atomic_flag following_;  // held by the worker that is in follow_links()
    relaxed<instant> follow_at_;
    size_t next_to_follow_ = 0;
};

}  // namespace aceline::subscribers
