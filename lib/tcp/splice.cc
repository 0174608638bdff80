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

coarse_time splice::other_last_data(coarse_time fallback) const {
    return joined() ? other_->last_data() : fallback;
}

void splice::tell_of_progress() const {
    if (joined()) {
        other_->reconsider_window();
    }
}

}  // namespace aceline::tcp
