#pragma once

#include <any>
#include <array>

#include "aqm/frame_store.h"
#include "aqm/report.h"
#include "aqm/settings.h"
#include "base/block_pool.h"
#include "base/random.h"

namespace aceline::aqm {

struct class_statistics {
    counters<queue_counter> counts;
    delay_histogram delay;
};
// Indexed by the signal that a frame's class gets: `ce` for the classic one.
using port_statistics = std::array<class_statistics, 3>;

// What the queues of one discipline on one egress stage have in common.
struct queue_context {
    queue_context(const settings& wanted, frame_store& store, port_statistics& counted, random_source& draws,
                  std::any& table, block_pool* of_lanes);

    bool is_scalable(uint8_t traffic_class) const { return scalable_[traffic_class]; }
    counters<queue_counter>& counts_for(const queued_frame& frame) {
        return statistics[frame.scalable ? static_cast<size_t>(config.signal) : 0].counts;
    }

    const settings& config;
    frame_store& frames;
    port_statistics& statistics;
    random_source& random;
    std::any& shared;         // for fq-codel's table of flows
    block_pool* lane_memory;  // null unless the queues are those of circuits
    bool isolates_flows;

private:
    std::array<bool, 256> scalable_{};  // by DSCP and ECN
};

// Turns a probability into evenly spaced events (RFC 9332 appendix A.1), which disturb a scalable control
// less than random ones.
class even_marker {
public:
    bool due(double probability) {
        owed_ += static_cast<float>(probability);
        if (owed_ < 1) {
            return false;
        }
        owed_ -= 1;
        return true;
    }

private:
    float owed_ = 0;
};

// The queue of a port or of one circuit. A discipline derives from this, redeclares the traits that
// differ, adds `static constexpr std::string_view name`, and is listed in meson.build.
class discipline {
public:
    static constexpr std::array signals{signal::ce, signal::sce};  // the first is its default
    static constexpr duration default_target = 5ms;
    static constexpr bool allows_zero_target = false;
    // Whether a full queue drops from its longest flow instead of dropping the arriving frame.
    static constexpr bool isolates_flows = false;
    static void add_objections(const settings& /*config*/, std::vector<objection>& /*found*/) {}

    explicit discipline(queue_context& context) : context_(context) {}
    discipline(const discipline&) = delete;
    discipline& operator=(const discipline&) = delete;
    virtual ~discipline() = default;

    // Only for one that make_pooled has made.
    virtual void destroy_in(block_pool& /*memory*/) {}

    // What it has done to frames since it was last asked.
    struct tally {
        uint32_t drops = 0;
        uint32_t ce_marks = 0;
        uint32_t sce_marks = 0;
    };
    tally take_tally() { return std::exchange(tally_, {}); }

    queue_context& context() const { return context_; }
    void set_rate(bit_rate rate);
    bit_rate rate() const { return rate_; }
    uint64_t bytes() const { return bytes_; }
    uint64_t own_bytes() const { return own_bytes_; }
    // About how much a busy forwarded flow has queued. In a shared queue, an equal backlog gets an equal
    // rate.
    uint64_t rival_bytes() const { return std::min<uint64_t>(rival_bytes_, bytes_ - own_bytes_); }
    void note_rival(uint32_t flow_bytes) { rival_bytes_ = rival_bytes_ - rival_bytes_ / 8 + flow_bytes / 8; }
    // Our own ACKs are sent without asking, so they may fill the queue. Forwarded frames keep some room
    // anyway.
    bool full() const { return bytes_ >= byte_limit_ && bytes_ - own_bytes_ >= byte_limit_ / 16; }
    // Our own senders stop at seven eighths of the queue. The rest is kept for sparse flows and forwarded
    // frames.
    uint64_t room_for_own() const { return own_limit() - std::min(own_limit(), own_bytes_); }
    // Among many slow flows a bulk one can look sparse, so some room is kept for short messages alone.
    bool has_room_for_sparse(bool is_short) const {
        return own_bytes_ < own_limit() + (is_short ? byte_limit_ / 16 + full_frame : byte_limit_ / 32);
    }

    void enqueue(queued_frame& frame) {
        bytes_ += frame.length;
        own_bytes_ += frame.own ? frame.length : 0;
        add(frame);
    }
    // Null only if nothing is left.
    queued_frame* dequeue(instant now) {
        queued_frame* frame = take(now);
        if (frame != nullptr) {
            forget(*frame);
        }
        return frame;
    }
    // Drops one forwarded frame to make room, if it finds one.
    virtual bool evict(instant now) = 0;
    // A frame found no room, and nothing was evicted for it.
    virtual void on_overflow(instant /*now*/) {}
    // Drops a frame that was meant for this queue and has not joined it.
    void refuse(queued_frame& frame, queue_counter reason);
    // It is empty, and is to let go of whatever it shares with other queues.
    virtual void rest() {}
    // An enqueue is near.
    virtual void prefetch_for(uint32_t /*flow_hash*/) const {}
    // A dequeue is near. The second call comes a little after the first, and may use what that has fetched.
    virtual void prefetch_flow() const {}
    virtual void prefetch_frame() const {}
    // Hands over every frame, each flow's in order. The discipline is not used again.
    virtual void drain(frame_list& into) = 0;

    // For disciplines and their parts. Only mark_ce and offer_sce change an ECN field, and they make only
    // the transitions of SCE table 3.
    const settings& config() const { return context_.config; }
    duration target() const { return target_; }
    bool chance(double probability) { return probability > 0 && context_.random.chance(probability); }
    void drop(queued_frame& frame, queue_counter reason);
    // False if the frame is not ECN-capable.
    bool mark_ce(queued_frame& frame);
    // Marks it if possible and otherwise drops it, unless it is a SYN. False if it is gone.
    bool signal_congestion(queued_frame& frame);
    // Marks SCE with that probability, if the port and the frame allow it.
    void offer_sce(queued_frame& frame, double probability);
    // Likewise, with the probability that the `sce` settings give to this delay.
    void offer_sce(queued_frame& frame, duration delay) {
        if (frame.scalable && delay > sce_start_) {
            offer_sce(frame, sce_probability(delay));
        }
    }
    double sce_probability(duration delay) const;
    duration sce_start() const { return sce_start_; }
    // The L4S queue's own marking (RFC 9332 section 2.4): a ramp that ends at the threshold.
    double l4s_probability(const queued_frame& frame, duration delay) const {
        const duration start = l4s_threshold_ / 2;
        return frame.alone || delay <= start ? 0
                                             : std::min(to_seconds(delay - start) / to_seconds(start), 1.0);
    }

protected:
    virtual void add(queued_frame& frame) = 0;
    virtual queued_frame* take(instant now) = 0;

    // Drops the first frame of `list` if it is a forwarded one.
    bool evict_from(frame_list& list);

private:
    uint64_t own_limit() const { return byte_limit_ - byte_limit_ / 8; }
    void forget(const queued_frame& frame) {
        bytes_ -= frame.length;
        own_bytes_ -= frame.own ? frame.length : 0;
    }

    queue_context& context_;
    uint64_t bytes_ = 0;
    uint64_t own_bytes_ = 0;
    uint64_t byte_limit_ = 0;
    uint32_t rival_bytes_ = 0;
    tally tally_;
    bit_rate rate_;
    duration target_{};
    duration sce_start_{};
    duration l4s_threshold_{};
};

// A discipline of one first-in, first-out queue, which judges each frame as it leaves.
class single_queue : public discipline {
public:
    using discipline::discipline;

    bool evict(instant /*now*/) final { return evict_from(frames_); }
    void drain(frame_list& into) final { frames_.move_to(into); }
    void prefetch_flow() const final { __builtin_prefetch(frames_.front()); }

protected:
    // False if it dropped the frame.
    virtual bool judge(queued_frame& frame, instant now) = 0;
    bool was_last() const { return frames_.empty(); }

private:
    void add(queued_frame& frame) final { frames_.push(frame); }
    queued_frame* take(instant now) final {
        queued_frame* frame = frames_.pop();
        while (frame != nullptr && !judge(*frame, now)) {
            frame = frames_.pop();
        }
        return frame;
    }

    frame_list frames_;
};

// A discipline of a classic and a scalable queue, which share the link by weight while both have frames.
class queue_pair : public discipline {
public:
    using discipline::discipline;

    bool evict(instant now) final {
        return evict_from(classic_.head_delay(now) >= scalable_.head_delay(now) ? classic_ : scalable_);
    }
    void drain(frame_list& into) final {
        classic_.move_to(into);
        scalable_.move_to(into);
    }

protected:
    void add(queued_frame& frame) override { (frame.scalable ? scalable_ : classic_).push(frame); }

    queued_frame* pop_by_weight(int64_t classic_weight, int64_t scalable_weight) {
        if (classic_.empty() || scalable_.empty()) {
            return (classic_.empty() ? scalable_ : classic_).pop();
        }
        queued_frame* frame = (owed_to_classic_ > 0 ? classic_ : scalable_).pop();
        owed_to_classic_ += frame->length * (frame->scalable ? classic_weight : -scalable_weight);
        return frame;
    }

    frame_list classic_;
    frame_list scalable_;

private:
    int64_t owed_to_classic_ = 0;
};

}  // namespace aceline::aqm
