#include "tcp/splice.h"

#include "tcp/connection.h"

namespace aceline::tcp {

void splice::join(connection& one, connection& other) {
    for (connection* leg : {&one, &other}) {
        if (connection* earlier_partner = std::exchange(leg->spliced().other_, nullptr)) {
            earlier_partner->spliced().other_ = nullptr;
        }
    }
    one.spliced().other_ = &other;
    other.spliced().other_ = &one;
}

void splice::leave(const connection& self) {
    if (connection* other = std::exchange(other_, nullptr); other != nullptr && other != &self) {
        other->spliced().other_ = nullptr;
        other->reconsider_window();
    }
}

backlog splice::other_backlog() const {
    return joined() ? other_->sending().backlog() : backlog{};
}

outlet splice::other_outlet() const {
    if (!joined()) {
        return {};
    }
    const sender& onward = other_->sending();
    const auto fills_shaper = [&] {
        const cc::shaping port = other_->env().out.shaping_of(other_->route());
        return port.rate != 0 && port.room == 0;
    };
    return {.rtt = onward.rtt().smoothed(),
            .starting_up = onward.control().in_slow_start() && !other_->waits_for_room() &&
                           onward.sequence().usable_window() >= onward.mss() && !fills_shaper()};
}

void splice::report_wait(duration wait, uint32_t segments) const {
    if (joined()) {
        other_->env().out.note_wait(other_->route(), wait, segments);
    }
}

coarse_time splice::other_last_data(coarse_time fallback) const {
    return joined() ? other_->last_data() : fallback;
}

void splice::tell_of_progress() const {
    if (joined()) {
        other_->reconsider_window();
    }
}

}  // namespace aceline::tcp
