// Holds the outer IP-ECN field of one direction's tunnelled packets against the inner one (RFC 6040).
#pragma once

#include "app/analyze/result.h"

namespace aceline::analyze {

class tunnel_audit {
public:
    void on_sent(const segment& sent);
    void conclude(roles names, connection_result& result) const;

private:
    evidence capable_over_not_ect_;
    evidence unused_pairs_;
    uint64_t not_copied_ = 0;
    uint64_t outer_marks_ = 0;
};

}  // namespace aceline::analyze
