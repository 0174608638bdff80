#include "cc/controller.h"

#include <new>

#include "cc/registry.h"

namespace aceline::cc {
namespace {

// What the inline bytes hold in place of a control that is too large for them.
struct allocation {
    void* control;
    std::pmr::memory_resource* memory;
};

// What they hold before its first event.
struct deferral {
    opening start;
    std::pmr::memory_resource* memory;
};

template <class Object, size_t Size>
Object& object_in(std::array<std::byte, Size>& bytes) {
    return *std::launder(reinterpret_cast<Object*>(bytes.data()));
}

template <class Object, size_t Size>
const Object& object_in(const std::array<std::byte, Size>& bytes) {
    return *std::launder(reinterpret_cast<const Object*>(bytes.data()));
}

}  // namespace

template <class Control>
const Control& controller::as() const {
    if constexpr (sizeof(Control) <= inline_bytes) {
        return object_in<Control>(state_);
    } else {
        return *static_cast<const Control*>(object_in<allocation>(state_).control);
    }
}

template <class Control>
Control& controller::as() {
    if (sizeof(Control) > inline_bytes && place_ == place::deferred) [[unlikely]] {
        const deferral deferred = object_in<deferral>(state_);
        allocate(Control(deferred.start), *deferred.memory);
    }
    return const_cast<Control&>(std::as_const(*this).as<Control>());
}

template <class Control>
void controller::allocate(const Control& control, std::pmr::memory_resource& memory) {
    new (state_.data()) allocation{new (memory.allocate(sizeof(Control))) Control(control), &memory};
    place_ = place::allocated;
}

template <class Change>
void controller::update(Change change) {
    dispatch(algorithm_, [&]<class Control>(std::type_identity<Control>) {
        auto& control = as<Control>();
        change(control);
        cwnd_ = control.cwnd();
        slow_start_ = cwnd_ < control.ssthresh();
    });
}

controller::controller(const opening& start, std::pmr::memory_resource& memory)
    : cwnd_(std::max(start.segments, 1U) * start.mss),
      algorithm_(start.config.congestion),
      about_(algorithm_.traits()),
      slow_start_(!start.resumed) {
    dispatch(algorithm_, [&]<class Control>(std::type_identity<Control>) {
        static_assert(std::is_trivially_copyable_v<Control> && alignof(Control) <= 8);
        static_assert(sizeof(deferral) <= inline_bytes);
        if constexpr (sizeof(Control) <= inline_bytes) {
            new (state_.data()) Control(start);
        } else {
            new (state_.data()) deferral{start, &memory};
            place_ = place::deferred;
        }
    });
}

controller::controller(const controller& other)
    : cwnd_(other.cwnd_),
      algorithm_(other.algorithm_),
      about_(other.about_),
      slow_start_(other.slow_start_),
      place_(other.place_),
      state_(other.state_) {
    if (other.is_allocated()) {
        dispatch(algorithm_, [&]<class Control>(std::type_identity<Control>) {
            allocate(other.as<Control>(), *object_in<allocation>(other.state_).memory);
        });
    }
}

void controller::swap(controller& other) noexcept {
    std::swap(cwnd_, other.cwnd_);
    std::swap(algorithm_, other.algorithm_);
    std::swap(about_, other.about_);
    std::swap(slow_start_, other.slow_start_);
    std::swap(place_, other.place_);
    state_ = std::exchange(other.state_, state_);
}

void controller::deallocate() {
    dispatch(algorithm_, [&]<class Control>(std::type_identity<Control>) {
        const allocation& held = object_in<allocation>(state_);
        held.memory->deallocate(held.control, sizeof(Control));
    });
}

uint32_t controller::ssthresh() {
    return dispatch(algorithm_,
                    [&]<class Control>(std::type_identity<Control>) { return as<Control>().ssthresh(); });
}

pace controller::pace_for(const send_event& next) {
    return dispatch(algorithm_,
                    [&]<class Control>(std::type_identity<Control>) { return as<Control>().pace_for(next); });
}

reaction controller::on_ack(const ack_event& ack) {
    reaction result;
    update([&](auto& control) { result = control.on_ack(ack); });
    return result;
}

void controller::on_loss(const loss_event& loss) {
    update([&]<class Control>(Control& control) {
        if constexpr (Control::about.samples_rate) {
            control.on_loss(loss);
        }
    });
}

void controller::on_shaping(const shaping& port) {
    update([&]<class Control>(Control& control) {
        if constexpr (Control::about.follows_shaper) {
            control.on_shaping(port);
        }
    });
}

void controller::on_recovery(instant now) {
    update([&](auto& control) { control.on_recovery(now); });
}

void controller::on_timeout(instant now, bool repeated) {
    update([&](auto& control) { control.on_timeout(now, repeated); });
}

void controller::on_restart(duration idle, duration rto) {
    update([&](auto& control) { control.on_restart(idle, rto); });
}

void controller::set_mss(uint32_t mss) {
    update([&](auto& control) { control.set_mss(mss); });
}

void controller::undo(const controller& before) {
    if (before.algorithm_ != algorithm_ || before.place_ == place::deferred) {
        *this = before;
        return;
    }
    update([&]<class Control>(Control& control) { control.undo(before.as<Control>()); });
}

}  // namespace aceline::cc
