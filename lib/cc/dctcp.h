// DCTCP (RFC 8257). With SCE, it is SCE that gets the proportional response, and CE gets Reno's.
#pragma once

#include "cc/marked_share.h"
#include "cc/reno.h"

namespace aceline::cc {

class dctcp : public reno {
public:
    static constexpr std::string_view name = "dctcp";
    static constexpr bool wants_dctcp_echo = true;
    static constexpr bool has_abe = false;
    static constexpr bool is_scalable = true;

    void observe(const congestion_window& window, const ack_event& ack) {
        reno::observe(window, ack);
        alpha_.add(ack);
        if (ack.round_start) {
            alpha_.end_round();
        }
    }

    static void on_sce(congestion_window& window, double segments) {
        window.reduce_to(window.segments - segments / 2);
    }

    void on_ce(congestion_window& window, const ack_event& ack) const {
        if (window.sce) {
            reno::on_ce(window, ack);
        } else {
            window.reduce_to(window.segments * (1 - alpha_.value() / 2));
        }
    }

private:
    marked_share alpha_{1};
};

}  // namespace aceline::cc
