#include "aqm/subscriber_scheduler.h"

#include <numeric>

#include "aqm/registry.h"

namespace aceline::aqm {
namespace {

wire::ip_address address_in(const uint8_t* ip, subscriber_key key) {
    const bool source = key == subscriber_key::source;
    return ip[0] >> 4 == 4 ? wire::ip_address::load_v4(ip + (source ? 12 : 16))
                           : wire::ip_address::load_v6(ip + (source ? 8 : 24));
}

}  // namespace

subscriber_scheduler::subscriber_scheduler(queue_context& context, shared_budget& budget, discipline& others)
    : config_(context.config),
      index_(config_.subscribers),
      lanes_(std::transform_reduce(config_.subscribers.begin(), config_.subscribers.end(), size_t{1},
                                   std::plus{}, subscribers_in)),
      longest_queue_(&others) {
    waiting_.reserve(lanes_.size());
    auto next = lanes_.begin();
    (next++)->queue = &others;
    for (const subscriber& rule : config_.subscribers) {
        link_clock* clocks = clocks_.emplace_back(budget.clocks_for(rule, subscribers_in(rule))).get();
        for (uint32_t i = 0; i < subscribers_in(rule); ++i, ++next) {
            next->queue = queues_.emplace_back(type_of(config_.aqm).make(context)).get();
            next->rate = rule.rate;
            next->limit.emplace(clocks[i]).set_rate(rule.rate);
        }
    }
}

uint64_t subscriber_scheduler::bytes() const {
    return std::transform_reduce(lanes_.begin(), lanes_.end(), uint64_t{0}, std::plus{},
                                 [](const lane& each) { return each.queue->bytes(); });
}

void subscriber_scheduler::set_port_rate(bit_rate rate) {
    for (const lane& each : std::span(lanes_).subspan(1)) {
        each.queue->set_rate(rate ? std::min(rate, each.rate) : each.rate);
    }
}

discipline& subscriber_scheduler::classify(const queued_frame& frame) {
    const uint32_t number =
        frame.ip_offset == 0 ? 0 : index_.find(address_in(frame.ip(), config_.subscriber_match));
    classified_ = &lanes_[number];
    return *classified_->queue;
}

void subscriber_scheduler::added(instant now) {
    lane& subscriber = *classified_;
    if (subscriber.queue->bytes() > longest_queue_->bytes()) {
        longest_queue_ = subscriber.queue;
    }
    if (!subscriber.linked() && !subscriber.waiting) {
        if (subscriber.limit) {
            subscriber.limit->forfeit_until(now);
        }
        schedule(subscriber, now);
    }
}

void subscriber_scheduler::schedule(lane& subscriber, instant now) {
    subscriber.waiting = subscriber.limit && subscriber.limit->ready_at() > now;
    if (subscriber.waiting) {
        subscriber.unlink();
        waiting_.emplace_back(subscriber.limit->ready_at(), &subscriber);
        std::ranges::push_heap(waiting_, std::greater{});
    } else if (!subscriber.linked()) {
        ready_.push_back(subscriber);
    }
}

queued_frame* subscriber_scheduler::dequeue(instant now) {
    while (next_wake() <= now) {
        std::ranges::pop_heap(waiting_, std::greater{});
        lane& woken = *waiting_.back().second;
        waiting_.pop_back();
        schedule(woken, now);
    }
    while (!ready_.empty()) {
        lane& subscriber = ready_.front();
        if (subscriber.deficit <= 0) {
            subscriber.deficit += full_frame;
            ready_.push_back(subscriber);
            continue;
        }
        queued_frame* frame = subscriber.queue->dequeue(now);
        if (frame == nullptr) {
            subscriber.unlink();
            continue;
        }
        subscriber.deficit -= frame->length;
        if (subscriber.limit) {
            subscriber.limit->forfeit_until(now - config_.burst);
            subscriber.limit->spend(framed_length(config_, frame->length));
            subscriber.limit->book();
        }
        if (subscriber.queue->bytes() == 0) {
            subscriber.unlink();
        } else {
            schedule(subscriber, now);
        }
        return frame;
    }
    return nullptr;
}

void subscriber_scheduler::drain(frame_list& into) {
    for (const auto& queue : queues_) {
        queue->drain(into);
    }
}

}  // namespace aceline::aqm
