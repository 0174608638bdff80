// One connection, as one point of the path saw it.
#pragma once

#include "app/analyze/copies.h"
#include "app/analyze/half_connection.h"
#include "app/analyze/handshake_audit.h"

namespace aceline::analyze {

class connection {
public:
    connection(const segment& first, const settings& config);

    void add(const segment& sent);
    // Call once.
    connection_result conclude();

    // How surely a segment with this connection's addresses is from the same point of the path.
    enum class match : uint8_t { none, other_route, return_route, same_route };
    match matches(const segment& sent) const;
    // Whether `sent` opens another connection with the same addresses.
    bool is_replaced_by(const segment& sent) const;

    bool closed() const { return reset_ || (halves_[0].data().finished() && halves_[1].data().finished()); }
    bool established() const {
        return halves_[0].data().seen().packets + halves_[1].data().seen().packets > 1;
    }
    // Too little to report: the tail of a connection that was reported already, or that the capture missed.
    bool is_stray() const;
    uint64_t first_frame() const { return result_.first_frame; }
    instant last_time() const { return result_.end; }

private:
    size_t end_of(const segment& sent) const { return sent.source() == result_.client ? 0 : 1; }
    std::optional<ecn::mode> final_mode();

    connection_result result_;
    handshake_audit handshake_;
    std::array<half_connection, 2> halves_;  // by sender: 0 is the client
    std::array<std::optional<vantage>, 2> routes_;
    copy_filter copies_;
    bool reset_ = false;
};

}  // namespace aceline::analyze
