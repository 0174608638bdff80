// Listing the flows of all workers.
#pragma once

#include "control/request.h"
#include "control/worker_set.h"
#include "service/report.h"

namespace aceline::control {

// Appends one line of JSON. `closed_at`, in UTC, is for the flow log.
void append_json(const service::flow_report& flow, std::string& lines, std::string_view closed_at = {});

// Filters, sorts and limits flows that come in batches, and passes them on as lines of JSON.
class flow_selection {
public:
    flow_selection(flows_request wanted, std::function<void(std::string_view)> output)
        : wanted_(std::move(wanted)), output_(std::move(output)) {}

    // Returns false once no more can be of use.
    bool offer(std::vector<service::flow_report>& batch);
    void finish();

private:
    void keep_largest();
    void pass_on();

    flows_request wanted_;
    std::function<void(std::string_view)> output_;
    std::vector<service::flow_report> kept_;
    uint64_t matched_ = 0;
};

// A worker copies only a small batch between two polls; all else happens on the caller's thread.
void list_flows(worker_set& workers, flow_selection& selection);

}  // namespace aceline::control
