// What is known of each discipline without its type.
#pragma once

#include <memory>
#include <span>

#include "aqm/discipline.h"

namespace aceline::aqm {

// A queue in its context's lane_memory. With thousands of them, large pages save a miss of the TLB for each
// frame.
struct return_to_pool {
    void operator()(discipline* queue) const { queue->destroy_in(*queue->context().lane_memory); }
};
using pooled_discipline = std::unique_ptr<discipline, return_to_pool>;

struct discipline_type {
    std::string_view name;
    std::span<const signal> signals;
    duration default_target;
    bool allows_zero_target;
    bool isolates_flows;
    void (*add_objections)(const settings&, std::vector<objection>&);
    std::unique_ptr<discipline> (*make)(queue_context&);
    pooled_discipline (*make_pooled)(queue_context&);
};

const discipline_type& type_of(algorithm which);
const discipline_type& algorithm_without_marks();

}  // namespace aceline::aqm
