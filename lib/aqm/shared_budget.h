// What the egress stages of all workers on one port share. Any thread may use it.
#pragma once

#include "aqm/egress.h"
#include "subscribers/store.h"

namespace aceline::aqm {

class shared_budget {
public:
    subscribers::node_limit& port() { return port_; }

    void add_worker() { workers_.add(1); }
    bool is_shared() const { return workers_ > 1; }

    // The circuits of `egress.subscribers`. They are built when the rules change.
    circuit_source circuits_for(const settings& config);
    subscribers::store& circuits();

private:
    const std::shared_ptr<subscribers::store>& store();

    subscribers::node_limit port_;
    subscribers::relaxed<uint32_t> workers_;

    std::mutex mutex_;
    std::vector<subscriber> rules_;
    circuit_source circuits_;
};

}  // namespace aceline::aqm
