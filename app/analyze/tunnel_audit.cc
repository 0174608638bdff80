#include "app/analyze/tunnel_audit.h"

#include <fmt/core.h>

namespace aceline::analyze {

// Figure 4 of RFC 6040 flags the pairs that no ingress and path produce.
void tunnel_audit::on_sent(const segment& sent) {
    using enum wire::ecn_codepoint;
    if (!sent.tunnel) {
        return;
    }
    const auto [outer, inner] = *sent.tunnel;
    if (inner == not_ect && outer != not_ect) {
        capable_over_not_ect_.note(sent.frame);
    } else if ((inner == ect1 && outer == ect0) || (inner == ce && outer == ect1)) {
        unused_pairs_.note(sent.frame);
    } else if (inner != outer) {
        not_copied_ += outer == not_ect ? 1 : 0;
        outer_marks_ += outer == ce ? 1 : 0;
    }
}

void tunnel_audit::conclude(roles names, connection_result& result) const {
    if (capable_over_not_ect_) {
        result.add(rules::tunnel_ecn, severity::violation, capable_over_not_ect_,
                   fmt::format("The {}'s Not-ECT packets are ECT or CE in the outer header: the tunnel's "
                               "ingress, or the path after it, sets the field.",
                               names.sender));
    }
    if (unused_pairs_) {
        result.add(rules::tunnel_ecn, severity::warning, unused_pairs_,
                   fmt::format("The {}'s packets have ECT(1) inside ECT(0), or CE inside ECT(1): the "
                               "tunnel's ingress does not copy the field, or the path after it changes it.",
                               names.sender));
    }
    if (not_copied_ != 0) {
        result.notes.push_back(
            fmt::format("{} ECN-capable packets from the {} are Not-ECT in the outer header, so a queue "
                        "within the tunnel must drop them instead of marking.",
                        not_copied_, names.sender));
    }
    if (outer_marks_ != 0) {
        result.notes.push_back(
            fmt::format("{} packets from the {} are CE in the outer header only. They count as CE, since the "
                        "tunnel's egress must copy the mark inwards.",
                        outer_marks_, names.sender));
    }
}

}  // namespace aceline::analyze
