// A connection's congestion control. Only controller.cc sees the controls, so that editing one does not
// rebuild TCP. A small control lives inside this object. A larger one is allocated at its first event, and so
// costs only the connections that send with it.
//
// A control is a trivially copyable class with `name`, `about` (its traits), a constructor from `opening`,
// and the methods below from cwnd() on. A window-based one need only give its rules: see window.h.
#pragma once

#include <array>
#include <cstddef>
#include <memory_resource>

#include "cc/event.h"

namespace aceline::cc {

class controller {
public:
    // No control yet: it must be assigned one before it is told of any event.
    controller() = default;
    explicit controller(const opening& start,
                        std::pmr::memory_resource& memory = *std::pmr::new_delete_resource());
    controller(const controller& other);
    controller(controller&& other) noexcept { swap(other); }
    controller& operator=(controller other) noexcept {
        swap(other);
        return *this;
    }
    ~controller() {
        if (place_ == place::allocated) {
            deallocate();
        }
    }

    algorithm in_use() const { return algorithm_; }
    traits about() const { return about_; }
    bool in_slow_start() const { return slow_start_; }
    // It starts on demand, and has not yet been told of any event.
    bool is_dormant() const { return place_ == place::deferred && about_.starts_on_demand; }
    bool is_allocated() const { return place_ == place::allocated; }

    uint32_t cwnd() const { return cwnd_; }
    uint32_t ssthresh();
    pace pace_for(const send_event& next);

    reaction on_ack(const ack_event& ack);
    // These two are only for a control whose traits ask for them.
    void on_loss(const loss_event& loss);
    void on_shaping(const shaping& port);
    // Fast recovery begins: the window becomes what PRR is to reach.
    void on_recovery(instant now);
    // `repeated`: the same data timed out before, so the threshold stays (RFC 5681 section 3.1).
    void on_timeout(instant now, bool repeated);
    // Sending resumes after `idle` with nothing in flight.
    void on_restart(duration idle, duration rto);
    // The window keeps its number of segments.
    void set_mss(uint32_t mss);
    // A reduction was needless. `before` is a copy of this controller from before it.
    void undo(const controller& before);

private:
    static constexpr size_t inline_bytes = 80;
    enum class place : uint8_t { here, deferred, allocated };

    template <class Control>
    Control& as();
    template <class Control>
    const Control& as() const;
    template <class Control>
    void allocate(const Control& control, std::pmr::memory_resource& memory);
    // Applies `change` to the control, and notes its new window.
    template <class Change>
    void update(Change change);
    void swap(controller& other) noexcept;
    void deallocate();

    uint32_t cwnd_ = 0;
    algorithm algorithm_;
    traits about_;
    bool slow_start_ = false;
    place place_ = place::here;
    alignas(8) std::array<std::byte, inline_bytes> state_{};
};

}  // namespace aceline::cc
