#include "net/neighbours.h"

#include <utility>

namespace aceline::net {
namespace {

// RFC 4861 section 10.
constexpr duration solicit_interval = 1s;
constexpr uint8_t most_solicitations = 3;

constexpr size_t most_held_for_one = 256;
constexpr size_t most_held = 512;

}  // namespace

void neighbour_table::configure(uint32_t limit, std::map<neighbour_id, wire::mac_address>& fixed) {
    limit_ = std::max(limit, 1U);
    fixed_.swap(fixed);
    for (auto* list : {&overheard_, &asked_, &to_ask_, &in_use_}) {
        while (entries_.size() > limit_ && !list->empty()) {
            forget(list->front());
        }
    }
}

std::optional<wire::mac_address> neighbour_table::use(const neighbour_id& id, instant now, bool essential) {
    if (const auto fixed = fixed_.find(id); fixed != fixed_.end()) {
        return fixed->second;
    }
    const auto found = entries_.find(id);
    entry* place = found != entries_.end() ? &found->second : add(id, essential);
    if (place == nullptr) {
        return std::nullopt;
    }
    entry& known = *place;
    known.wanted = true;
    if (known.ask_at != never) {
        return known.mac;
    }
    if (known.mac && now - known.confirmed < reachable_time) {
        in_use_.push_back(known);
    } else {
        known.ask_at = now;
        to_ask_.push_back(known);
    }
    return known.mac;
}

bool neighbour_table::learn(const neighbour_id& id, const wire::mac_address& mac, instant now) {
    const auto found = entries_.find(id);
    entry* known = found != entries_.end() ? &found->second : add(id, false);
    if (known == nullptr) {
        return false;
    }
    const bool moved = known->mac && *known->mac != mac;
    const bool awaited = !known->mac && known->wanted;
    counted_.add(counter::neighbours_moved, moved ? 1 : 0);
    known->mac = mac;
    known->confirmed = now;
    known->ask_at = never;
    known->times_asked = 0;
    (known->wanted ? in_use_ : overheard_).push_back(*known);

    frames_held_ -= known->held.size();
    for (packet::buffer& frame : std::exchange(known->held, {})) {
        wire::store_raw(packet::data_of(*frame), mac);
        output_.send(wire::zone_id{id.zone}.port(), std::move(frame));
    }
    return moved || awaited;
}

void neighbour_table::hold(const neighbour_id& id, packet::buffer frame) {
    const auto found = entries_.find(id);
    if (found == entries_.end() || found->second.held.size() == most_held_for_one ||
        frames_held_ == most_held) {
        counted_.add(counter::drop_unresolved);
        return;
    }
    try {
        found->second.held.push_back(std::move(frame));
        ++frames_held_;
    } catch (const std::bad_alloc&) {
        counted_.add(counter::drop_unresolved);
    }
}

std::optional<neighbour_id> neighbour_table::next_to_ask(instant now) {
    while (next_deadline() <= now) {
        entry& due = to_ask_.empty() ? asked_.front() : to_ask_.front();
        if (due.times_asked++ < most_solicitations) {
            due.ask_at = now + solicit_interval;
            asked_.push_back(due);
            return due.id;
        }
        counted_.add(counter::neighbours_failed);
        forget(due);
    }
    return std::nullopt;
}

neighbour_table::entry* neighbour_table::add(const neighbour_id& id, bool essential) {
    if (entries_.size() >= limit_) {
        counted_.add(counter::neighbours_evicted);
        if (overheard_.empty() && !essential) {
            return nullptr;
        }
        // Evict a neighbour that has ignored a solicitation before one that has answered.
        const bool silent = !asked_.empty() && (asked_.front().times_asked > 1 || in_use_.empty());
        auto& victims = !overheard_.empty() ? overheard_
                        : silent            ? asked_
                        : in_use_.empty()   ? to_ask_
                                            : in_use_;
        forget(victims.front());
    }
    try {
        entry& added = entries_[id];
        added.id = id;
        return &added;
    } catch (const std::bad_alloc&) {
        return nullptr;
    }
}

void neighbour_table::forget(entry& old) {
    counted_.add(counter::drop_unresolved, old.held.size());
    frames_held_ -= old.held.size();
    entries_.erase(neighbour_id(old.id));
}

}  // namespace aceline::net
