#include "aqm/egress.h"

#include "aqm/ack_filter.h"
#include "aqm/circuits/scheduler.h"
#include "aqm/registry.h"
#include "aqm/shaper.h"
#include "aqm/shared_budget.h"
#include "aqm/traffic_class.h"

namespace aceline::aqm {
namespace {

#define ACELINE_SHAPER_COUNTERS(X)                                          \
    X(link_busy_ns, "Time that the frames sent took at the port's rate")    \
    X(shaper_wait_ns, "Time for which frames waited for a configured rate") \
    X(port_wait_ns, "Time for which frames were due and waited for the NIC or the CPU")
ACELINE_DEFINE_COUNTERS(link_counter, ACELINE_SHAPER_COUNTERS)

constexpr uint32_t own_burst = 128;  // the most frames that a sender adds for one answer of room_for

// Our own senders together may queue two milliseconds, which outlasts a late poll and draws no Classic marks.
// Beyond that each may have a frame or two, or as much as a forwarded flow has in the same queue.
// `drain` is the rate at which the queue empties.
flow_standing standing_in(const discipline& queue, bit_rate drain, uint32_t queued, duration wait) {
    constexpr uint64_t most_shared = uint64_t{512} * full_frame;
    const duration span = queue.target() > 0s ? std::min<duration>(queue.target() / 2, 2ms) : 2ms;
    const uint64_t shared = std::min(drain.bytes_in(span), most_shared);
    const uint64_t each = std::max<uint64_t>(queue.rival_bytes(),
                                             shared > uint64_t{4} * full_frame ? 2 * full_frame : full_frame);
    const uint64_t room =
        std::max(shared - std::min(shared, queue.own_bytes()), each - std::min<uint64_t>(each, queued));
    flow_standing found{queue.rate(), queued, static_cast<uint32_t>(room), wait};
    if (room == 0) {
        // Half of what it has queued, or of the shared amount, is to have left by then.
        const uint64_t leaving =
            std::min<uint64_t>(queued, std::max<uint64_t>(shared, uint64_t{4} * full_frame)) / 2;
        found.retry = std::max(drain.time_for(leaving), wait * static_cast<int64_t>(leaving) / queued);
    }
    return found;
}

// The state that is carried over when the settings change.
struct lasting_state {
    std::shared_ptr<shared_budget> budget;
    random_source random;
    shaper link;
    std::pmr::memory_resource& memory;
    port_statistics statistics{};
    counters<link_counter> times{};
};

}  // namespace

class egress::stage {
public:
    stage(const prepared_egress& wanted, lasting_state state, uint32_t inherited_frames)
        : config_(wanted.config),
          state_(std::move(state)),
          frames_(std::max(most_frames(config_), inherited_frames) + 1),  // and one that is arriving
          lane_memory_(state_.memory),
          context_(config_, frames_, state_.statistics, state_.random, flow_table_,
                   wanted.circuits.store != nullptr ? &lane_memory_ : nullptr),
          queue_(type_of(config_.aqm).make(context_)) {
        if (wanted.circuits.store != nullptr) {
            circuits_ = std::make_unique<circuit_scheduler>(context_, wanted.circuits, state_.budget->port());
            circuits_->set_shared(state_.budget->is_shared());
        }
        if (config_.ack_filter) {
            ack_filter_ = std::make_unique<ack_filter>();
        }
        set_rate(config_.rate);
    }

    // Null if only the rate or the circuits differ, which leaves the queues as they are.
    std::unique_ptr<stage> successor(prepared_egress& change, instant now) {
        set_rate(change.config.rate);
        if (change.config == config_ &&
            change.circuits.store == (circuits_ ? circuits_->source().store : nullptr)) {
            if (circuits_) {
                circuits_->swap_source(change.circuits);
            }
            return nullptr;
        }
        auto next = std::make_unique<stage>(change, state_, frames_.size());
        frame_list held;
        queue_->drain(held);
        if (circuits_) {
            circuits_->drain(held);
        }
        while (queued_frame* frame = held.pop()) {
            const queued_frame old = *frame;
            queued_frame& moved =
                next->record(frames_.release(*frame), old.flow_hash, old.queued_at, old.own);
            if (discipline* queue = next->queue_for(moved, {}, now)) {
                next->add(*queue, moved, now);
            }
        }
        return next;
    }

    bool transparent() const { return passive_ && frames_.size() == 0; }

    uint32_t room_for(const own_flow& flow) {
        const uint64_t bytes = queue_of(flow).first->room_for_own();
        if (bytes == 0 || !has_frames_for_own(config_.limit / 8)) {
            return 0;
        }
        return static_cast<uint32_t>(std::min<uint64_t>((bytes - 1) / full_frame + 1, own_burst));
    }

    bool has_room_for_sparse(const own_flow& flow, bool is_short) {
        return queue_of(flow).first->has_room_for_sparse(is_short) &&
               has_frames_for_own(config_.limit / (is_short ? 16 : 10)) &&
               backlog().bytes(flow.hash) < full_frame;
    }

    flow_standing standing_of(const own_flow& flow) {
        const auto [queue, in] = queue_of(flow);
        if (!queue->rate()) {
            return {};
        }
        return standing_in(*queue, in != nullptr ? circuit_scheduler::share_of(*in) : queue->rate(),
                           backlog().bytes(flow.hash), backlog().last_wait(flow.hash));
    }

    void enqueue(rte_mbuf* mbuf, uint32_t flow_hash, instant now, bool own, circuit_hint hint) {
        queued_frame& frame = record(mbuf, flow_hash, now, own);
        if (ack_filter_) [[unlikely]] {
            if (queued_frame* older = ack_filter_->redundant_before(frame)) {
                std::swap(older->mbuf, frame.mbuf);
                queue_->refuse(frame, queue_counter::drop_ack_filtered);
                return;
            }
        }
        discipline* queue = queue_for(frame, hint, now);
        if (queue == nullptr) [[unlikely]] {
            return;
        }
        if (crowded(*queue) && !make_room(*queue, now, own)) [[unlikely]] {
            queue->refuse(frame, queue_counter::drop_queue_full);
            return;
        }
        add(*queue, frame, now);
        if (ack_filter_) [[unlikely]] {
            ack_filter_->on_queued(frame);
        }
    }

    size_t dequeue(std::span<rte_mbuf*> out, instant now) {
        if (frames_.size() == 0 && now < next_upkeep()) {
            return 0;
        }
        const size_t count = circuits_ ? dequeue_circuits(out, now) : dequeue_port(out, now);
        account_for_waiting(now, count == out.size());
        return count;
    }

    instant next_departure() const {
        return frames_.size() == 0 ? never : circuits_ ? circuits_->next_turn() : state_.link.ready_at();
    }
    instant next_upkeep() const { return circuits_ ? circuits_->next_upkeep() : never; }

    circuit_scheduler* circuits() const { return circuits_.get(); }
    egress_report report() const;

private:
    size_t dequeue_port(std::span<rte_mbuf*> out, instant now) {
        shaper& link = state_.link;
        link.forfeit_until(std::max(now - config_.burst, std::min(now, link.ready_at())));
        size_t count = 0;
        while (count < out.size() && link.ready_at() <= now) {
            queued_frame* frame = queue_->dequeue(now);
            if (frame == nullptr) {
                break;
            }
            link.spend(framed_length(config_, frame->length));
            out[count++] = depart(*frame, config_.signal, now);
        }
        state_.times.add(link_counter::link_busy_ns, link.book().count());
        return count;
    }

    // The port is the root of the circuits' tree, so its rate has been paid for in their turns.
    size_t dequeue_circuits(std::span<rte_mbuf*> out, instant now) {
        circuits_->set_shared(state_.budget->is_shared());
        size_t count = 0;
        uint32_t bytes = 0;
        while (count < out.size()) {
            const auto [frame, marks] = circuits_->dequeue(now);
            if (frame == nullptr) {
                break;
            }
            bytes += framed_length(config_, frame->length);
            out[count++] = depart(*frame, marks, now);
        }
        circuits_->end_burst(now);
        state_.times.add(link_counter::link_busy_ns, state_.link.time_for(bytes).count());
        return count;
    }

    rte_mbuf* depart(queued_frame& frame, signal marks, instant now) {
        class_statistics& statistics = state_.statistics[frame.scalable ? static_cast<size_t>(marks) : 0];
        statistics.counts.add(queue_counter::sent_packets);
        statistics.counts.add(queue_counter::sent_bytes, frame.length);
        statistics.delay.add(now - frame.queued_at);
        if (frame.in_backlog) {
            frames_.backlog().note_wait(frame.flow_hash, now - frame.queued_at);
        }
        return frames_.release(frame);
    }

    // The lane is null on a port without circuits.
    std::pair<const discipline*, const lane*> queue_of(const own_flow& flow) {
        const lane* in = circuits_ ? circuits_->lane_for(flow) : nullptr;
        if (in == nullptr) {
            return {queue_.get(), nullptr};
        }
        return {(in->side && flow.dscp == dscp_lower_effort ? in->side->lower_effort : in->main).get(), in};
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
        state_.budget->port().ns_per_byte = subscribers::ns_per_byte(rate);
        passive_ = !rate && !circuits_ && !config_.sce_boundary && target_of(config_) > 0s;
    }

    queued_frame& record(rte_mbuf* mbuf, uint32_t flow_hash, instant queued_at, bool own) {
        const uint8_t ip_offset = ip_offset_of(*mbuf);
        const uint8_t traffic_class =
            ip_offset == 0 ? 0 : wire::traffic_class_of(packet::data_of(*mbuf) + ip_offset);
        const auto length = static_cast<uint16_t>(std::clamp(mbuf->pkt_len, 1U, 0xffffU));
        queued_frame& frame = frames_.add(own, length);
        frame = queued_frame{.mbuf = mbuf,
                             .queued_at = queued_at,
                             .flow_hash = flow_hash,
                             .length = length,
                             .ip_offset = ip_offset,
                             .ecn = static_cast<wire::ecn_codepoint>(traffic_class & 3),
                             .scalable = context_.is_scalable(traffic_class),
                             .own = own};
        if (config_.sce_boundary && bleach_sce_dscp(*mbuf)) [[unlikely]] {
            context_.counts_for(frame).add(queue_counter::dscp_bleached);
        }
        return frame;
    }

    // Null if there is no memory for the circuit's queue. The frame is then gone.
    discipline* queue_for(queued_frame& frame, circuit_hint hint, instant now) {
        if (!circuits_) {
            return queue_.get();
        }
        discipline* queue = circuits_->queue_for(frame, hint, now);
        if (queue == nullptr) [[unlikely]] {
            queue_->refuse(frame, queue_counter::drop_queue_full);
        } else if (&queue->context() != &context_) [[unlikely]] {
            frame.scalable = queue->context().is_scalable(frame.traffic_class());
        }
        return queue;
    }

    // frames_ already counts the arriving frame.
    bool crowded(const discipline& queue) const { return queue.full() || frames_.size() > config_.limit; }

    // Evicts from the longest circuit or flow. A queue that does not tell flows apart drops the arriving
    // frame instead.
    bool make_room(discipline& queue, instant now, bool own) {
        do {
            discipline* longest = circuits_ && !queue.full() ? circuits_->longest_queue() : nullptr;
            discipline& victim = longest != nullptr && longest->bytes() > queue.bytes() ? *longest : queue;
            if ((&victim == &queue && !queue.context().isolates_flows) || !victim.evict(now)) {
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
        if (frames_.size() == 1) {
            state_.link.forfeit_until(now);
        }
        if (flow_backlog& backlog = frames_.backlog();
            backlog.in_use() && (frame.own || !queue.context().isolates_flows)) {
            frame.in_backlog = true;
            backlog.add(frame.flow_hash, frame.length);
            if (!frame.own) {
                queue.note_rival(backlog.bytes(frame.flow_hash));
            }
        }
        queue.enqueue(frame);
        if (circuits_) {
            circuits_->added(queue, frame, now);
        }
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
    std::any flow_table_;
    block_pool lane_memory_;
    queue_context context_;
    std::unique_ptr<discipline> queue_;  // it stays empty if there are circuits
    std::unique_ptr<circuit_scheduler> circuits_;
    std::unique_ptr<ack_filter> ack_filter_;
    instant waiting_since_ = never;
    link_counter waiting_for_ = link_counter::shaper_wait_ns;
    bool passive_ = false;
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
        // A circuit's own signal may differ from the port's.
        if (const auto marks = static_cast<signal>(i);
            i == 0 || marks == config_.signal || statistics.counts[queue_counter::sent_packets] != 0) {
            made.queues.push_back({i == 0 ? "classic" : name_of(marks), {}, statistics.delay});
            statistics.counts.append_to(made.queues.back().counters, "aqm");
        }
    }
    sums.append_to(made.counters, "aqm");
    state_.times.append_to(made.counters, "aqm");
    made.counters.push_back({"aqm", "backlog_packets", "Frames in the queue", frames_.size(), true});
    made.counters.push_back({"aqm", "backlog_bytes", "Bytes in the queue", frames_.bytes(), true});
    return made;
}

// NOLINTNEXTLINE(performance-unnecessary-value-param): a move could come before the other use
egress::egress(const settings& config, std::shared_ptr<shared_budget> budget, uint64_t seed)
    : egress(prepare_egress(config, *budget), budget, seed) {}

egress::egress(const prepared_egress& first, std::shared_ptr<shared_budget> budget, uint64_t seed,
               std::pmr::memory_resource& memory)
    : budget_(std::move(budget)) {
    budget_->add_worker();
    const shaper link(budget_->port().clock);
    stage_ = std::make_unique<stage>(first, lasting_state{budget_, random_source(seed), link, memory}, 0);
}

egress::egress(egress&&) noexcept = default;
egress::~egress() = default;

void egress::reconfigure(prepared_egress& change, instant now) {
    if (auto next = stage_->successor(change, now)) {
        change.replaced = std::exchange(stage_, std::move(next));
    }
}

void egress::reconfigure(const settings& config, instant now) {
    prepared_egress change = prepare_egress(config, *budget_);
    reconfigure(change, now);
}

bool egress::transparent() const {
    return stage_->transparent();
}

uint32_t egress::room_for(const own_flow& flow) {
    return stage_->room_for(flow);
}

bool egress::has_room_for_sparse(const own_flow& flow, bool is_short) {
    return stage_->has_room_for_sparse(flow, is_short);
}

flow_standing egress::standing_of(const own_flow& flow) {
    return stage_->standing_of(flow);
}

uint32_t egress::subscriber_of(const own_flow& flow) {
    circuit_scheduler* circuits = stage_->circuits();
    return circuits != nullptr ? circuits->slot_at(circuits->address_of(flow)) : 0;
}

uint16_t egress::circuit_profile_of(const own_flow& flow) {
    circuit_scheduler* circuits = stage_->circuits();
    if (circuits == nullptr || circuits->source().way != subscribers::down) {
        return 0;
    }
    return circuits->source()
        .store->circuit_at(circuits->slot_at(flow.destination), subscribers::down)
        .profile;
}

void egress::enqueue(packet::buffer frame, uint32_t flow_hash, instant now, origin from,
                     const wire::ip_address* uploader) {
    stage_->enqueue(frame.release(), flow_hash, now, from == origin::own, {uploader});
}

void egress::enqueue_forwarded(std::span<rte_mbuf* const> frames, instant now) {
    circuit_scheduler* circuits = frames.size() > 2 ? stage_->circuits() : nullptr;
    for (size_t done = 0; done < frames.size(); done += circuit_scheduler::most_at_once) {
        const auto burst =
            frames.subspan(done, std::min(frames.size() - done, circuit_scheduler::most_at_once));
        const circuit_scheduler::found_slots slots =
            circuits != nullptr ? circuits->look_up(burst) : circuit_scheduler::found_slots{};
        for (size_t i = 0; i < burst.size(); ++i) {
            burst[i]->tso_segsz = 0;  // keeps the joiner from merging it
            stage_->enqueue(burst[i], burst[i]->hash.usr, now, false, {.slot = slots[i]});
        }
    }
}

size_t egress::dequeue(std::span<rte_mbuf*> frames, instant now) {
    return stage_->dequeue(frames, now);
}

instant egress::next_departure() const {
    return stage_->next_departure();
}

instant egress::next_upkeep() const {
    return stage_->next_upkeep();
}

void egress::observe(std::span<rte_mbuf* const> arrived, instant now) {
    circuit_scheduler* circuits = stage_->circuits();
    if (circuits == nullptr || !circuits->monitor().watches_any()) {
        return;
    }
    for (const rte_mbuf* frame : arrived) {
        if (const uint8_t offset = ip_offset_of(*frame); offset != 0) {
            circuits->monitor().on_arrival(packet::first_bytes(*frame).subspan(offset), now);
        }
    }
}

egress_report egress::report() const {
    return stage_->report();
}

void egress::append_busiest_others(std::vector<subscribers::address_report>& reports) const {
    if (const circuit_scheduler* circuits = stage_->circuits()) {
        circuits->busiest_others().append_to(reports);
    }
}

void egress::publish_usage() {
    if (circuit_scheduler* circuits = stage_->circuits()) {
        circuits->publish_usage();
    }
}

}  // namespace aceline::aqm
