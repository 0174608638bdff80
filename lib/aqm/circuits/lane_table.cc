#include "aqm/circuits/lane_table.h"

#include "aqm/registry.h"

namespace aceline::aqm {
namespace {

constexpr uint8_t sweeps_until_retired = 20;

// The port's target and signal hold for the other discipline only where that can use them.
settings settings_with(subscribers::queue_choice choice, settings config) {
    if (choice.aqm != 0) {
        const algorithm wanted = *algorithm::named(algorithm::names().at(choice.aqm - 1));
        if (wanted != config.aqm) {
            config.target.reset();
        }
        config.aqm = wanted;
        config.signal = wanted.supports(config.signal) ? config.signal : wanted.default_signal();
    }
    if (choice.signal != 0) {
        config.signal = static_cast<signal>(choice.signal - 1);
    }
    return config;
}

pooled_discipline make_discipline(queue_context& context) {
    return type_of(context.config.aqm).make_pooled(context);
}

}  // namespace

lane_table::variant::variant(subscribers::queue_choice wanted, const queue_context& port)
    : choice(wanted),
      config(settings_with(wanted, port.config)),
      context(config, port.frames, port.statistics, port.random, port.shared, port.lane_memory) {}

lane_table::lane_table(queue_context& port, subscribers::store& circuits, const turn_booker& booker)
    : port_(port), circuits_(circuits), booker_(booker) {}

lane_table::~lane_table() {
    for (uint32_t number = 1; number < end_; ++number) {
        if (lane& each = (*this)[number]; each.main) {
            publish(each);
            each.share.leave(*each.limit);
        }
    }
    for (chunk* each : chunks_) {
        port_.lane_memory->destroy(each);
    }
}

queue_context& lane_table::context_for(subscribers::queue_choice choice) {
    if (choice == subscribers::queue_choice{}) {
        return port_;
    }
    const auto known = std::ranges::find(variants_, choice, &variant::choice);
    return (known != variants_.end() ? *known : variants_.emplace_back(choice, port_)).context;
}

uint32_t lane_table::add(uint32_t slot, subscribers::direction way) {
    subscribers::circuit_limit& limit = circuits_.circuit_at(slot, way);
    const subscribers::queue_choice choice = limit.queue;
    pooled_discipline queue = make_discipline(context_for(choice));
    uint32_t& number = numbers_.make(slot)[way];
    if (free_.empty()) {
        if (end_ / chunk_size == chunks_.size()) {
            free_.reserve(std::bit_ceil(end_ + chunk_size));
            chunks_.reserve(std::bit_ceil(chunks_.size() + 1));
            chunks_.push_back(port_.lane_memory->make<chunk>());
        }
        free_.push_back(end_++);
    }
    number = free_.back();
    free_.pop_back();
    queue->set_rate(booker_.rate_of(limit, way));
    (*this)[number] = {.main = std::move(queue), .limit = &limit, .slot = slot, .way = way, .choice = choice};
    return number;
}

void lane_table::add_side_queues(lane& to) {
    auto made = std::make_unique<side_queues>();
    made->lower_effort = make_discipline(to.main->context());
    made->low_latency = algorithm_without_marks().make_pooled(to.main->context());
    made->lower_effort->set_rate(to.main->rate());
    made->low_latency->set_rate(to.main->rate());
    to.side = std::move(made);
}

void lane_table::publish(lane& from) {
    subscribers::traffic_totals more{.bytes = std::exchange(from.sent_bytes, 0)};
    from.for_each_queue([&](discipline& queue) {
        const discipline::tally counted = queue.take_tally();
        more.drops += counted.drops;
        more.ce_marks += counted.ce_marks;
        more.sce_marks += counted.sce_marks;
    });
    if (more.bytes != 0 || more.drops != 0) {
        circuits_.add_traffic(from.slot, from.way, from.epoch, more, std::exchange(from.delays, {}));
    }
}

// The queued frames move to the new discipline.
void lane_table::change_discipline(lane& of) {
    const subscribers::queue_choice choice = of.limit->queue;
    pooled_discipline next = make_discipline(context_for(choice));
    frame_list held;
    of.for_each_queue([&](discipline& queue) { queue.drain(held); });
    while (queued_frame* frame = held.pop()) {
        frame->scalable = next->context().is_scalable(frame->traffic_class());
        next->enqueue(*frame);
    }
    of.main = std::move(next);
    of.side.reset();
    of.choice = choice;
}

bool lane_table::sweep(uint32_t number) {
    lane& each = (*this)[number];
    publish(each);
    if (each.choice != each.limit->queue) [[unlikely]] {
        try {
            change_discipline(each);
        } catch (const std::bad_alloc&) {
            return true;  // the next sweep tries again
        }
    }
    if (booker_.shared()) {
        each.share.recount(*each.limit);
    }
    const bit_rate rate = booker_.rate_of(*each.limit, each.way);
    each.for_each_queue([&](discipline& queue) {
        if (queue.rate() != rate) {
            queue.set_rate(rate);
        }
        if (queue.bytes() == 0) {
            queue.rest();
        }
    });
    if (each.scheduled || ++each.idle_sweeps < sweeps_until_retired) {
        return true;
    }
    each.share.leave(*each.limit);
    numbers_[each.slot][each.way] = 0;
    each = {};
    free_.push_back(number);
    return false;
}

void lane_table::drain(frame_list& into) {
    for (uint32_t number = 1; number < end_; ++number) {
        if (const lane& each = (*this)[number]; each.scheduled) {
            each.for_each_queue([&](discipline& queue) { queue.drain(into); });
        }
    }
}

}  // namespace aceline::aqm
