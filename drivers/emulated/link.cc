#include "drivers/emulated/link.h"

#include <stdexcept>

#include "aqm/egress.h"
#include "aqm/shaper.h"

namespace aceline::emulated {

void link_end::emit(packet::buffer leaving) {
    if (outgoing_ != nullptr) {
        outgoing_->send(std::move(leaving));
    }
}

link::link(world& shared, link_end& first, link_end& second, const link_settings& there,
           const link_settings& back, uint64_t seed)
    : forward(shared, second, backward, there, seed), backward(shared, first, forward, back, ~seed) {
    if (first.outgoing_ != nullptr || second.outgoing_ != nullptr) {
        throw std::logic_error("a port takes one link; join more through a switch");
    }
    first.outgoing_ = &forward;
    second.outgoing_ = &backward;
}

channel::channel(world& shared, link_end& to, channel& opposite, const link_settings& config, uint64_t seed)
    : world_(shared), to_(to), opposite_(opposite), random_(seed) {
    if (config.has_medium()) {
        medium_.emplace();
    }
    reconfigure(config);
}

channel::~channel() = default;

void channel::reconfigure(const link_settings& config) {
    settings_ = config;
    settings_.queue.rate = config.rate;
    aqm::settings queue = settings_.queue;
    if (medium_) {
        // The medium sets the pace, so the queue knows no rate by which to measure its buffer.
        medium_->follow(config.trace, config.rate, world_.now);
        queue.limit = static_cast<uint32_t>(std::min<uint64_t>(
            queue.limit, std::max<uint64_t>(config.rate.bytes_in(queue.buffer) / aqm::full_frame, 4)));
        queue.rate = {};
    }
    if (queue_) {
        queue_->reconfigure(queue, world_.now);
    } else if (config.rate) {
        queue_ = std::make_unique<aqm::egress>(queue, aqm::make_shared_budget(), random_.next());
    }
    find_next_event();
}

void channel::change(const std::function<void(link_settings&)>& edit) {
    link_settings edited = settings_;
    edit(edited);
    reconfigure(edited);
}

void channel::watch_sent(std::function<void(const frame&)> look) {
    filter([look = std::move(look)](const frame& view) {
        look(view);
        return fate::pass;
    });
}

void channel::clear_callbacks() {
    filters_.clear();
    watchers_.clear();
}

aqm::egress_report channel::queue_report() const {
    aqm::egress_report made = queue_ ? queue_->report() : aqm::egress_report{};
    if (medium_) {
        made.counters.push_back({"aqm", "medium_offered", "", medium_->bytes_offered(world_.now)});
        made.counters.push_back({"aqm", "medium_taken", "", medium_->bytes_taken()});
    }
    return made;
}

void channel::inject(wire::bytes whole) {
    out_of_order_.emplace(world_.now + settings_.delay, world_.buffers.copy_of(whole));
    find_next_event();
}

void channel::send(packet::buffer whole) {
    counters_.add(link_counter::frames_in);
    frame view(*whole);
    if (survives(view) && passes_policer(whole->pkt_len)) {
        thin(std::move(whole), view);
        find_next_event();
    }
}

// A full bucket lets any one frame through, however small the burst.
bool channel::passes_policer(uint32_t bytes) {
    if (!settings_.police) {
        return true;
    }
    if (bucket_full_at_ > world_.now + settings_.police_burst) {
        counters_.add(link_counter::drop_policed);
        return false;
    }
    bucket_full_at_ = std::max(bucket_full_at_, world_.now) + settings_.police.time_for(bytes);
    return true;
}

bool channel::survives(frame& view) {
    const auto dropped = [this](link_counter why) {
        counters_.add(why);
        return false;
    };
    for (const auto& decide : filters_) {
        if (decide(view) == fate::drop) {
            return dropped(link_counter::drop_filter);
        }
    }
    if (settings_.down) {
        return dropped(link_counter::drop_down);
    }
    if (settings_.mtu != 0 && view.ip_length() > settings_.mtu) {
        if (settings_.icmp) {
            opposite_.inject(make_too_big_frame(view, settings_.mtu));
        }
        return dropped(link_counter::drop_too_big);
    }
    if (view.tcp && !passes_middlebox(view)) {
        return dropped(link_counter::drop_middlebox);
    }
    if (lost() || (settings_.ack_loss > 0 && view.is_pure_ack() && random_.chance(settings_.ack_loss))) {
        return dropped(link_counter::drop_loss);
    }
    return true;
}

// Gilbert's two states, with the chances that give the wanted share and mean run of losses.
bool channel::lost() {
    if (settings_.loss <= 0) {
        return false;
    }
    if (settings_.loss_burst <= 1 || settings_.loss >= 1) {
        return random_.chance(settings_.loss);
    }
    const double recovery = 1 / settings_.loss_burst;
    losing_ = random_.chance(losing_ ? 1 - recovery : recovery * settings_.loss / (1 - settings_.loss));
    return losing_;
}

void channel::thin(packet::buffer whole, frame& view) {
    if (!view.tcp || (settings_.ack_thinning <= 1 && held_acks_.empty())) {
        enqueue(std::move(whole), view);
        return;
    }
    const auto slot = held_acks_.try_emplace(view.flow_hash()).first;
    held_ack& held = slot->second;
    if (view.is_pure_ack() && view.tcp->options.sack_count == 0) {
        if (held.ack) {
            counters_.add(link_counter::drop_thinned);
            held.ack.reset();
        } else {
            held.until = world_.now + settings_.ack_hold;
        }
        if (++held.stands_for < settings_.ack_thinning) {
            held.ack = std::move(whole);
            return;
        }
    } else if (held.ack) {
        release(held);
    }
    held_acks_.erase(slot);
    enqueue(std::move(whole), view);
}

void channel::release(held_ack& held) {
    frame view(*held.ack);
    enqueue(std::move(held.ack), view);
}

void channel::enqueue(packet::buffer whole, frame& view) {
    const marking& pattern = settings_.mark;
    if (pattern && view.ip && (!pattern.data_only || !view.payload().empty()) &&
        marker_.marks(pattern, view.ip->ecn, random_)) {
        view.set_ecn(pattern.codepoint);
        counters_.add(link_counter::marked);
        counters_.add(link_counter::marked_bytes, view.payload().size());
    }
    if (!queue_) {
        propagate(std::move(whole));
        return;
    }
    queue_->enqueue(std::move(whole), view.flow_hash(), world_.now);
    serve_queue();
}

void channel::serve_medium() {
    const instant now = world_.now;
    const aggregation& limits = settings_.aggregation;
    while (queue_->next_departure() <= now) {
        if (turn_at_ == never) {
            turn_at_ = medium_->contend(now, limits.access_delay, random_);
        }
        if (turn_at_ > now) {
            return;
        }
        turn_at_ = never;
        std::vector<packet::buffer> together;
        for (rte_mbuf* next = nullptr; together.size() < limits.frames &&
                                       (together.empty() || medium_->busy_until() - now < limits.longest) &&
                                       queue_->dequeue({&next, 1}, now) != 0;) {
            medium_->carry(aqm::framed_length(settings_.queue, next->pkt_len));
            together.emplace_back(next);
        }
        wire_free_ = std::max(wire_free_, medium_->busy_until());
        for (packet::buffer& whole : together) {
            propagate(std::move(whole));
        }
        if (together.empty()) {
            return;
        }
    }
}

void channel::serve_queue() {
    if (medium_) {
        serve_medium();
        return;
    }
    std::array<rte_mbuf*, 32> leaving;
    while (queue_->next_departure() <= world_.now) {
        const size_t count = queue_->dequeue(leaving, world_.now);
        for (rte_mbuf* whole : std::span(leaving).first(count)) {
            propagate(packet::buffer(whole));
        }
        if (count < leaving.size()) {
            break;
        }
    }
}

void channel::propagate(packet::buffer whole) {
    wire_free_ = std::max(wire_free_, world_.now);
    if (settings_.rate && !medium_) {
        wire_free_ += settings_.rate.time_for(whole->pkt_len);
    }
    instant arrival = wire_free_ + settings_.delay;
    if (settings_.jitter > 0s) {
        arrival += duration(random_.below(settings_.jitter.count()));
    }
    if (!in_order_.empty()) {
        arrival = std::max(arrival, in_order_.back().first);
    }
    if (settings_.duplicate > 0 && random_.chance(settings_.duplicate)) {
        counters_.add(link_counter::duplicated);
        in_order_.emplace_back(arrival, world_.buffers.copy_of(*whole));
    }
    if (settings_.reorder > 0 && random_.chance(settings_.reorder)) {
        counters_.add(link_counter::reordered);
        out_of_order_.emplace(arrival + settings_.reorder_delay, std::move(whole));
    } else {
        in_order_.emplace_back(arrival, std::move(whole));
    }
}

void channel::deliver(packet::buffer whole) {
    counters_.add(link_counter::frames_out);
    counters_.add(link_counter::bytes_out, whole->pkt_len);
    if (!watchers_.empty()) {
        const frame view(*whole);
        for (const auto& look : watchers_) {
            look(view);
        }
    }
    to_.deliver(std::move(whole));
}

void channel::run_due_events() {
    const instant now = world_.now;
    for (auto slot = held_acks_.begin(); slot != held_acks_.end();) {
        if (slot->second.until <= now) {
            release(slot->second);
            slot = held_acks_.erase(slot);
        } else {
            ++slot;
        }
    }
    if (queue_) {
        serve_queue();
    }
    while (!in_order_.empty() && in_order_.front().first <= now) {
        packet::buffer whole = std::move(in_order_.front().second);
        in_order_.pop_front();
        deliver(std::move(whole));
    }
    while (!out_of_order_.empty() && out_of_order_.begin()->first <= now) {
        deliver(std::move(out_of_order_.extract(out_of_order_.begin()).mapped()));
    }
    find_next_event();
}

void channel::find_next_event() {
    next_event_ = queue_ ? std::max(queue_->next_departure(), world_.now + 1ns) : never;
    if (turn_at_ != never) {
        next_event_ = std::max(next_event_, turn_at_);
    }
    if (!in_order_.empty()) {
        next_event_ = std::min(next_event_, in_order_.front().first);
    }
    if (!out_of_order_.empty()) {
        next_event_ = std::min(next_event_, out_of_order_.begin()->first);
    }
    for (const auto& [hash, held] : held_acks_) {
        next_event_ = std::min(next_event_, held.until);
    }
}

}  // namespace aceline::emulated
