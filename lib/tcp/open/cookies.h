// SYN cookies (RFC 4987 section 3.6). The ISN holds a 24-bit MAC, the parity of a 64-second epoch, the ECN
// state and an MSS. Window scale and SACK ride in the low bits of our timestamp, so without timestamps
// neither is offered.
#pragma once

#include <optional>

#include "base/archive.h"
#include "tcp/environment.h"
#include "tcp/opening.h"

namespace aceline::tcp {

class syn_cookies {
public:
    syn_cookies(environment& env, const secret& key) : env_(env), key_(key) {}

    // Answers the SYN without keeping any state. `reply` leads back to its sender.
    void send(const segment& syn, const packet::path& reply, const profile& config);
    // What the cookie that this segment acknowledges remembered, if we sent one lately.
    std::optional<cookie> check(const segment& ack) const;
    // Whether it seems to acknowledge a cookie but has overtaken the client's first byte, which will come
    // again. Without timestamps, one unrelated segment in 256 also passes this test.
    bool is_ahead(const segment& ack) const;
    // The same, and counts it as dropped if so.
    bool drop_if_ahead(const segment& ack);

    // A restored worker accepts the cookies of every frozen one. Not stored: key_, which comes from the
    // group's.
    void persist(archive& ar) {
        valid_until_ = std::max(valid_until_, ar.value(1, valid_until_, instant::min()));
    }

private:
    environment& env_;
    secret key_;
    instant valid_until_ = instant::min();
};

}  // namespace aceline::tcp
