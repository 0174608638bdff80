// FQ-CoDel (RFC 8290), with BLUE, SCE (SCE section 7.1) and a shallow threshold for L4S.
#pragma once

#include <memory>

#include "aqm/codel_law.h"

namespace aceline::aqm {

class fq_codel : public discipline {
public:
    static constexpr std::string_view name = "fq-codel";
    static constexpr std::array signals{signal::ce, signal::sce, signal::l4s};
    static constexpr bool isolates_flows = true;

    // All circuits draw on one table of flow queues, so that memory does not grow with their product.
    explicit fq_codel(queue_context& context) : discipline(context) {
        if (!context.shared.has_value()) {
            context.shared = std::make_shared<flow_table>(context.config.flows);
        }
        flow_table& table = *std::any_cast<std::shared_ptr<flow_table>>(context.shared);
        turns_ = context.lane_memory == nullptr ? &table.turns : nullptr;
        flows_ = table.flows;
        id_ = ++table.users;
    }

    bool evict(instant now) override {
        file_arrivals();
        if (longest_queue_->owner != id_ || longest_queue_->frames.empty()) {
            return false;
        }
        const uint16_t length = longest_queue_->frames.front()->length;
        if (!evict_from(longest_queue_->frames)) {
            return false;
        }
        longest_queue_->forwarded_bytes -= length;
        longest_queue_->law.on_overflow(now);
        return true;
    }

    void drain(frame_list& into) override {
        file_arrivals();
        for (flow_list* list : {&sparse_, &bulk_}) {
            for (flow* each = std::exchange(list->head, nullptr); each != nullptr; each = each->next) {
                each->frames.move_to(into);
                each->forwarded_bytes = each->owner = 0;
            }
        }
    }

    void rest() override {
        frame_list none;
        drain(none);
    }
    void prefetch_for(uint32_t flow_hash) const override { __builtin_prefetch(&flow_of(flow_hash)); }
    void prefetch_flow() const override {
        __builtin_prefetch(sparse_.head != nullptr ? sparse_.head : bulk_.head);
    }
    void prefetch_frame() const override {
        if (const flow* next = sparse_.head != nullptr ? sparse_.head : bulk_.head) {
            __builtin_prefetch(next->frames.front());
        }
    }

private:
    static constexpr auto quantum = static_cast<int32_t>(full_frame);
    static constexpr size_t look_ahead = 8;

    struct alignas(64) flow {
        frame_list frames;
        flow* next = nullptr;
        uint32_t owner = 0;  // the id of the queue on whose lists it is, or 0
        int32_t deficit = 0;
        uint32_t forwarded_bytes = 0;
        even_marker marker;
        codel_law law;
    };
    static_assert(sizeof(flow) == 64);

    // With thousands of flows, each has left the cache by its next turn. This notes the order of their turns,
    // only so that they and their first frames can be fetched ahead.
    class turn_forecast {
    public:
        explicit turn_forecast(std::span<flow> flows)
            : order_(std::bit_ceil(flows.size()), flows.data()), mask_(order_.size() - 1) {}

        void on_push(flow& queue) { order_[pushed_++ & mask_] = &queue; }
        void on_pop() {
            ++popped_;
            __builtin_prefetch(order_[(popped_ + 2 * look_ahead) & mask_]);
            __builtin_prefetch(order_[(popped_ + look_ahead) & mask_]->frames.front());
        }

    private:
        std::vector<flow*> order_;
        size_t mask_;
        size_t pushed_ = 0;
        size_t popped_ = 0;
    };

    struct flow_table {
        explicit flow_table(size_t count) : flows(count), turns(flows) {}

        std::vector<flow> flows;
        turn_forecast turns;
        uint32_t users = 0;
    };

    struct flow_list {
        flow* head = nullptr;
        flow* tail = nullptr;

        void push(flow& added) {
            added.next = nullptr;
            (head == nullptr ? head : tail->next) = &added;
            tail = &added;
        }
    };

    flow& flow_of(uint32_t flow_hash) const {
        // Multiplying first spreads hashes that differ in only a few bits.
        const uint32_t mixed = flow_hash * 0x9e3779b1U;
        return flows_[mixed * flows_.size() >> 32];
    }

    // A frame joins its flow's queue a few frames later, when that has been fetched into the cache.
    void add(queued_frame& frame) override {
        if (turns_ == nullptr) {
            file(frame);
            return;
        }
        __builtin_prefetch(&flow_of(frame.flow_hash));
        arriving_.push(frame);
        if (arriving_count_ == look_ahead) {
            file(*arriving_.pop());
        } else {
            ++arriving_count_;
        }
    }
    void file_arrivals() {
        for (; arriving_count_ != 0; --arriving_count_) {
            file(*arriving_.pop());
        }
    }

    void file(queued_frame& frame) {
        flow* queue = &flow_of(frame.flow_hash);
        if (queue->owner != id_ || diverted_ != 0) [[unlikely]] {
            queue = &claim(*queue);
        }
        queue->frames.push(frame);
        if (!frame.own) {
            queue->forwarded_bytes += frame.length;
            if (queue->forwarded_bytes > longest_queue_->forwarded_bytes || longest_queue_->owner != id_) {
                longest_queue_ = queue;
            }
        }
    }

    // A flow whose queue another circuit holds goes to the spare one. To keep it in order, it stays
    // there until that is empty.
    flow& claim(flow& wanted) {
        const uint64_t bit = uint64_t{1} << (&wanted - flows_.data()) % 64;
        if (diverted_ != 0 && spare_.frames.empty()) {
            diverted_ = 0;
        }
        const bool ours_and_busy = wanted.owner == id_ && !wanted.frames.empty();
        const bool taken = wanted.owner != id_ && wanted.owner != 0;
        const bool divert = !ours_and_busy && (taken || (diverted_ & bit) != 0);
        diverted_ |= divert ? bit : 0;
        flow& queue = divert ? spare_ : wanted;
        if (queue.owner == 0) {
            queue.owner = id_;
            queue.deficit = quantum;
            sparse_.push(queue);
        }
        return queue;
    }

    // RFC 8290 section 4.2.
    queued_frame* take(instant now) override {
        file_arrivals();
        for (;;) {
            const bool sparse = sparse_.head != nullptr;
            flow* queue = sparse ? sparse_.head : bulk_.head;
            if (queue == nullptr) {
                return nullptr;
            }
            if (queue->deficit <= 0) {
                queue->deficit += quantum;
                end_turn(sparse);
                await_turn(*queue);
            } else if (queued_frame* frame = queue->frames.pop()) {
                if (judge(*queue, *frame, now, sparse)) {
                    // Our ACK of a request has no counterpart in a bridged flow, whose server acknowledges
                    // with its answer. So it must not cost the answer its place among the sparse flows.
                    if (sparse && queue->deficit == quantum && queue->frames.empty() && is_own_ack(*frame)) {
                        end_turn(sparse);
                        queue->owner = 0;
                    }
                    queue->deficit -= frame->length;
                    return frame;
                }
            } else {
                end_turn(sparse);
                if (sparse && bulk_.head != nullptr) {
                    await_turn(*queue);  // or it could stay sparse for ever and starve the others
                } else {
                    queue->owner = 0;
                }
            }
        }
    }

    static bool is_own_ack(const queued_frame& frame) {
        constexpr uint32_t longest_ack = 128;
        constexpr uint32_t padded = 60;
        if (!frame.own || frame.length > longest_ack || frame.ip_offset == 0) {
            return false;
        }
        const uint32_t ip_length = frame.ip()[0] >> 4 == 4 ? 20 : 40;
        const uint32_t tcp_length = 4U * (frame.ip()[ip_length + 12] >> 4U);
        return frame.length <= std::max(frame.ip_offset + ip_length + tcp_length, padded);
    }

    void end_turn(bool sparse) {
        if (sparse) {
            sparse_.head = sparse_.head->next;
        } else {
            bulk_.head = bulk_.head->next;
            if (turns_ != nullptr) {
                turns_->on_pop();
            }
        }
    }
    void await_turn(flow& queue) {
        bulk_.push(queue);
        if (turns_ != nullptr) {
            turns_->on_push(queue);
        }
    }

    bool judge(flow& queue, queued_frame& frame, instant now, bool sparse) {
        queue.forwarded_bytes -= frame.own ? 0 : frame.length;
        if (!queue.law.judge(*this, frame, now, queue.frames.empty())) {
            return false;
        }
        if (!frame.scalable) {
            return true;
        }
        const duration delay = now - frame.queued_at;
        if (config().signal == signal::l4s) {
            if (queue.marker.due(l4s_probability(frame, delay))) {
                mark_ce(frame);
            }
            return true;
        }
        // With other flows active, a flow whose queue runs empty misses its next turn.
        const bool spared = sparse || frame.alone || (queue.frames.empty() && queue.next != nullptr);
        if (!spared && queue.marker.due(sce_probability(delay))) {
            offer_sce(frame, 1.0);
        }
        return true;
    }

    std::span<flow> flows_;
    turn_forecast* turns_;  // null in a circuit's queue, for which the scheduler fetches ahead
    frame_list arriving_;
    size_t arriving_count_ = 0;
    flow_list sparse_;
    flow_list bulk_;
    flow* longest_queue_ = &spare_;  // updated on enqueue, so that an overflow needs no search
    uint64_t diverted_ = 0;
    uint32_t id_ = 0;
    flow spare_;
};

}  // namespace aceline::aqm
