// Listing the flows of all workers.
#pragma once

#include "control/request.h"
#include "control/subscriber_lists.h"
#include "control/worker_set.h"
#include "service/report.h"

namespace aceline::control {

// Appends one line of JSON. `closed_at`, in UTC, is for the flow log.
void append_json(const service::flow_report& flow, std::string& lines, std::string_view closed_at = {},
                 std::string_view circuit = {});

// Filters, sorts and limits flows that come in batches, and passes them on as lines of JSON.
class flow_selection {
public:
    // Throws input_error if the request names a subscriber that `lists` does not have.
    flow_selection(flows_request wanted, std::function<void(std::string_view)> output,
                   subscriber_lists lists = {})
        : wanted_(std::move(wanted)), output_(std::move(output)), lists_(std::move(lists)) {}
    flow_selection(const flow_selection&) = delete;

    // Returns false once no more can be of use.
    bool offer(std::vector<service::flow_report>& batch);
    void finish();

private:
    bool is_of_subscriber(const service::flow_report& flow) const;
    const tcp::leg_report& access_leg(const service::flow_report& flow) const;
    double rank_of(const service::flow_report& flow) const;
    void keep_largest();
    void pass_on();

    flows_request wanted_;
    std::function<void(std::string_view)> output_;
    subscriber_lists lists_;
    subscriber_scope scope_{lists_, wanted_.subscriber};
    std::vector<service::flow_report> kept_;
    uint64_t matched_ = 0;
};

// A worker copies only a small batch between two polls; all else happens on the caller's thread.
void list_flows(worker_set& workers, flow_selection& selection);

}  // namespace aceline::control
