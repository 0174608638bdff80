#include "aqm/egress.h"

#include "aqm/ack_filter.h"
#include "aqm/registry.h"
#include "aqm/subscriber_scheduler.h"
#include "aqm/traffic_class.h"

namespace aceline::aqm {
namespace {

#define ACELINE_SHAPER_COUNTERS(X)                                          \
    X(link_busy_ns, "Time that the frames sent took at the port's rate")    \
    X(shaper_wait_ns, "Time for which frames waited for a configured rate") \
    X(port_wait_ns, "Time for which frames were due and waited for the NIC or the CPU")
ACELINE_DEFINE_COUNTERS(link_counter, ACELINE_SHAPER_COUNTERS)

constexpr uint32_t own_burst = 128;  // the most frames that a sender adds for one answer of room_for

bool is_scalable(const settings& config, uint8_t traffic_class) {
    if (config.signal == signal::sce) {
        return config.sce_dscp_required ? has_sce_dscp(traffic_class) : (traffic_class & 3) != 0;
    }
    return config.signal == signal::l4s && (traffic_class & 1) != 0;  // ECT(1) and CE (RFC 9331 section 5.1)
}

// Our own senders together may queue two milliseconds, which outlasts a late poll and draws no Classic marks.
// Beyond that each may have a frame or two, or as much as a forwarded flow has in the same queue.
flow_standing standing_in(const discipline& queue, uint32_t queued, duration wait) {
    constexpr uint64_t most_shared = uint64_t{512} * full_frame;
    const duration span = queue.target() > 0s ? std::min<duration>(queue.target() / 2, 2ms) : 2ms;
    const uint64_t shared = std::min(queue.rate().bytes_in(span), most_shared);
    const uint64_t each = std::max<uint64_t>(queue.rival_bytes(),
                                             shared > uint64_t{4} * full_frame ? 2 * full_frame : full_frame);
    const uint64_t room =
        std::max(shared - std::min(shared, queue.own_bytes()), each - std::min<uint64_t>(each, queued));
    flow_standing found{queue.rate(), queued, static_cast<uint32_t>(room), wait};
    if (room == 0) {
        // Half of what it has queued, or of the shared amount, is to have left by then.
        const uint64_t leaving =
            std::min<uint64_t>(queued, std::max<uint64_t>(shared, uint64_t{4} * full_frame)) / 2;
        found.retry = std::max(queue.rate().time_for(leaving), wait * static_cast<int64_t>(leaving) / queued);
    }
    return found;
}

// The state that is carried over when the settings change.
struct lasting_state {
    std::shared_ptr<shared_budget> budget;
    random_source random;
    shaper link;
    port_statistics statistics{};
    counters<link_counter> times{};
};

}  // namespace

class egress::stage {
public:
    stage(settings config, lasting_state state, uint32_t inherited_frames)
        : config_(std::move(config)),
          state_(std::move(state)),
          frames_(std::max(most_frames(config_), inherited_frames) + 1),  // and one that is arriving
          context_{config_, frames_, state_.statistics, state_.random, {}},
          queue_(type_of(config_.aqm).make(context_)) {
        if (!config_.subscribers.empty()) {
            subscribers_ = std::make_unique<subscriber_scheduler>(context_, *state_.budget, *queue_);
        }
        if (config_.ack_filter) {
            ack_filter_ = std::make_unique<ack_filter>();
        }
        for (size_t i = 0; i < scalable_.size(); ++i) {
            scalable_[i] = is_scalable(config_, static_cast<uint8_t>(i));
        }
        set_rate(config_.rate);
    }

    // Null if only the rate differs, which leaves the queues as they are.
    std::unique_ptr<stage> successor(const settings& config, instant now) {
        set_rate(config.rate);
        if (config == config_) {
            return nullptr;
        }
        state_.budget->forget_unused();
        auto next = std::make_unique<stage>(config, state_, frames_.size());
        frame_list held;
        queue_->drain(held);
        if (subscribers_) {
            subscribers_->drain(held);
        }
        while (queued_frame* frame = held.pop()) {
            const queued_frame old = *frame;
            queued_frame& moved =
                next->record(frames_.release(*frame), old.flow_hash, old.queued_at, old.own);
            next->add(next->queue_for(moved), moved, now);
        }
        return next;
    }

    bool transparent() const { return passive_ && frames_.size() == 0; }

    uint32_t room_for(const wire::flow_key& leg) const {
        const uint64_t bytes = queue_of(leg.local_address, leg.remote_address).room_for_own();
        if (bytes == 0 || !has_frames_for_own(config_.limit / 8)) {
            return 0;
        }
        return static_cast<uint32_t>(std::min<uint64_t>((bytes - 1) / full_frame + 1, own_burst));
    }

    bool has_room_for_sparse(const wire::flow_key& leg, uint32_t flow_hash, bool is_short) {
        return queue_of(leg.local_address, leg.remote_address).has_room_for_sparse(is_short) &&
               has_frames_for_own(config_.limit / (is_short ? 16 : 10)) &&
               backlog().bytes(flow_hash) < full_frame;
    }

    uint32_t subscriber_of(const wire::flow_key& leg) const {
        return subscribers_ ? subscribers_->number_of(leg.local_address, leg.remote_address) : 0;
    }

    flow_standing standing_of(uint32_t flow_hash, const wire::ip_address& source,
                              const wire::ip_address& destination) {
        const discipline& queue = queue_of(source, destination);
        if (!queue.rate()) {
            return {};
        }
        return standing_in(queue, backlog().bytes(flow_hash), backlog().last_wait(flow_hash));
    }

    void enqueue(rte_mbuf* mbuf, uint32_t flow_hash, instant now, bool own) {
        queued_frame& frame = record(mbuf, flow_hash, now, own);
        if (ack_filter_) [[unlikely]] {
            if (queued_frame* older = ack_filter_->redundant_before(frame)) {
                std::swap(older->mbuf, frame.mbuf);
                discard(frame, queue_counter::drop_ack_filtered);
                return;
            }
        }
        discipline& queue = queue_for(frame);
        if (crowded(queue) && !make_room(queue, now, own)) [[unlikely]] {
            discard(frame, queue_counter::drop_queue_full);
            return;
        }
        add(queue, frame, now);
        if (ack_filter_) [[unlikely]] {
            ack_filter_->on_queued(frame);
        }
    }

    size_t dequeue(std::span<rte_mbuf*> out, instant now) {
        if (frames_.size() == 0) {
            return 0;
        }
        shaper& link = state_.link;
        link.forfeit_until(std::max(now - config_.burst, std::min(now, next_departure())));
        size_t count = 0;
        while (count < out.size() && link.ready_at() <= now) {
            queued_frame* frame = subscribers_ ? subscribers_->dequeue(now) : queue_->dequeue(now);
            if (frame == nullptr) {
                break;
            }
            link.spend(framed_length(config_, frame->length));
            class_statistics& statistics = state_.statistics[frame->scalable ? 1 : 0];
            statistics.counts.add(queue_counter::sent_packets);
            statistics.counts.add(queue_counter::sent_bytes, frame->length);
            statistics.delay.add(now - frame->queued_at);
            if (frame->in_backlog) {
                frames_.backlog().note_wait(frame->flow_hash, now - frame->queued_at);
            }
            out[count++] = frames_.release(*frame);
        }
        state_.times.add(link_counter::link_busy_ns, link.book().count());
        account_for_waiting(now, count == out.size());
        return count;
    }

    instant next_departure() const {
        if (frames_.size() == 0) {
            return never;
        }
        const bool held = subscribers_ && !subscribers_->any_ready();
        return std::max(state_.link.ready_at(), held ? subscribers_->next_wake() : instant{});
    }

    egress_report report() const;

private:
    const discipline& queue_of(const wire::ip_address& source, const wire::ip_address& destination) const {
        return subscribers_ ? subscribers_->queue_of(subscribers_->number_of(source, destination)) : *queue_;
    }

    bool has_frames_for_own(uint32_t kept_for_others) const {
        return frames_.own() < config_.limit - kept_for_others &&
               frames_.size() + own_burst <= most_frames(config_);
    }

    const flow_backlog& backlog() {
        if (!frames_.backlog().in_use()) [[unlikely]] {
            frames_.backlog().start();
        }
        return frames_.backlog();
    }

    void set_rate(bit_rate rate) {
        config_.rate = rate;
        state_.link.set_rate(rate);
        queue_->set_rate(rate);
        if (subscribers_) {
            subscribers_->set_port_rate(rate);
        }
        passive_ = !rate && !subscribers_ && !config_.sce_boundary && target_of(config_) > 0s;
    }

    queued_frame& record(rte_mbuf* mbuf, uint32_t flow_hash, instant queued_at, bool own) {
        const uint8_t ip_offset = ip_offset_of(*mbuf);
        const uint8_t traffic_class =
            ip_offset == 0 ? 0 : wire::traffic_class_of(packet::data_of(*mbuf) + ip_offset);
        queued_frame& frame = frames_.add(own);
        frame = queued_frame{.mbuf = mbuf,
                             .queued_at = queued_at,
                             .flow_hash = flow_hash,
                             .length = static_cast<uint16_t>(std::clamp(mbuf->pkt_len, 1U, 0xffffU)),
                             .ip_offset = ip_offset,
                             .ecn = static_cast<wire::ecn_codepoint>(traffic_class & 3),
                             .scalable = scalable_[traffic_class],
                             .own = own};
        if (config_.sce_boundary && bleach_sce_dscp(*mbuf)) [[unlikely]] {
            context_.counts_for(frame).add(queue_counter::dscp_bleached);
        }
        return frame;
    }

    discipline& queue_for(const queued_frame& frame) {
        return subscribers_ ? subscribers_->classify(frame) : *queue_;
    }

    // frames_ already counts the arriving frame.
    bool crowded(const discipline& queue) const { return queue.full() || frames_.size() > config_.limit; }

    // Evicts from the longest subscriber or flow. A queue that does not tell flows apart drops the arriving
    // frame instead.
    bool make_room(discipline& queue, instant now, bool own) {
        do {
            discipline& victim = subscribers_ && !queue.full() ? subscribers_->longest_queue() : queue;
            if ((&victim == &queue && !isolates_flows_) || !victim.evict(now)) {
                if (!own) {
                    queue.on_overflow(now);
                }
                return own && frames_.size() <= most_frames(config_);
            }
        } while (crowded(queue));
        return true;
    }

    void add(discipline& queue, queued_frame& frame, instant now) {
        // Like a real link, the shaper earns no credit while it has nothing to send.
        if (subscribers_ && !subscribers_->any_ready()) {
            state_.link.forfeit_until(std::min(now, subscribers_->next_wake()));
        } else if (frames_.size() == 1) {
            state_.link.forfeit_until(now);
        }
        if (flow_backlog& backlog = frames_.backlog(); backlog.in_use() && (frame.own || !isolates_flows_)) {
            frame.in_backlog = true;
            backlog.add(frame.flow_hash, frame.length);
            if (!frame.own) {
                queue.note_rival(backlog.bytes(frame.flow_hash));
            }
        }
        queue.enqueue(frame);
        if (subscribers_) {
            subscribers_->added(now);
        }
    }

    void discard(queued_frame& frame, queue_counter reason) {
        context_.counts_for(frame).add(reason);
        rte_pktmbuf_free(frames_.release(frame));
    }

    // The time between two calls of dequeue is charged to what stopped the first: the shaper or the port.
    void account_for_waiting(instant now, bool port_full) {
        if (waiting_since_ != never) {
            state_.times.add(waiting_for_, (now - waiting_since_).count());
        }
        waiting_since_ = frames_.size() == 0 ? never : now;
        waiting_for_ =
            port_full && next_departure() <= now ? link_counter::port_wait_ns : link_counter::shaper_wait_ns;
    }

    settings config_;
    lasting_state state_;
    frame_store frames_;
    queue_context context_;
    std::unique_ptr<discipline> queue_;  // with subscribers, only for the frames of no subscriber
    std::unique_ptr<subscriber_scheduler> subscribers_;
    std::unique_ptr<ack_filter> ack_filter_;
    instant waiting_since_ = never;
    link_counter waiting_for_ = link_counter::shaper_wait_ns;
    bool passive_ = false;
    bool isolates_flows_ = type_of(config_.aqm).isolates_flows;
    std::array<bool, 256> scalable_{};  // by DSCP and ECN
};

egress_report egress::stage::report() const {
    egress_report made;
    counters<queue_counter> sums;
    for (size_t i = 0; i < state_.statistics.size(); ++i) {
        const class_statistics& statistics = state_.statistics[i];
        for (size_t id = 0; id < queue_counter_descriptions.size(); ++id) {
            const auto which = static_cast<queue_counter>(id);
            sums.add(which, statistics.counts[which]);
        }
        if (i == 0 || config_.signal != signal::ce) {
            made.queues.push_back({i == 0 ? "classic" : name_of(config_.signal), {}, statistics.delay});
            statistics.counts.append_to(made.queues.back().counters, "aqm");
        }
    }
    sums.append_to(made.counters, "aqm");
    state_.times.append_to(made.counters, "aqm");
    made.counters.push_back({"aqm", "backlog_packets", "Frames in the queue", frames_.size(), true});
    made.counters.push_back({"aqm", "backlog_bytes", "Bytes in the queue",
                             subscribers_ ? subscribers_->bytes() : queue_->bytes(), true});
    return made;
}

std::shared_ptr<shared_budget> make_shared_budget() {
    return std::make_shared<shared_budget>();
}

egress::egress(const settings& config, std::shared_ptr<shared_budget> budget, uint64_t seed) {
    const shaper link(budget->port());
    stage_ = std::make_unique<stage>(config, lasting_state{std::move(budget), random_source(seed), link}, 0);
}

egress::egress(egress&&) noexcept = default;
egress::~egress() = default;

void egress::reconfigure(const settings& config, instant now) {
    if (auto next = stage_->successor(config, now)) {
        stage_ = std::move(next);
    }
}

bool egress::transparent() const {
    return stage_->transparent();
}

uint32_t egress::room_for(const wire::flow_key& leg) const {
    return stage_->room_for(leg);
}

bool egress::has_room_for_sparse(const wire::flow_key& leg, uint32_t flow_hash, bool is_short) {
    return stage_->has_room_for_sparse(leg, flow_hash, is_short);
}

uint32_t egress::subscriber_of(const wire::flow_key& leg) const {
    return stage_->subscriber_of(leg);
}

flow_standing egress::standing_of(uint32_t flow_hash, const wire::ip_address& source,
                                  const wire::ip_address& destination) {
    return stage_->standing_of(flow_hash, source, destination);
}

void egress::enqueue(packet::buffer frame, uint32_t flow_hash, instant now, origin from) {
    stage_->enqueue(frame.release(), flow_hash, now, from == origin::own);
}

size_t egress::dequeue(std::span<rte_mbuf*> frames, instant now) {
    return stage_->dequeue(frames, now);
}

instant egress::next_departure() const {
    return stage_->next_departure();
}

egress_report egress::report() const {
    return stage_->report();
}

}  // namespace aceline::aqm
