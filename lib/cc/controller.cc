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
    return const_cast<Control&>(std::as_const(*this).as<Control>());
}

template <class Control>
void controller::emplace(const Control& control, [[maybe_unused]] std::pmr::memory_resource& memory) {
    static_assert(std::is_trivially_copyable_v<Control> && alignof(Control) <= 8);
    if constexpr (sizeof(Control) <= inline_bytes) {
        new (state_.data()) Control(control);
    } else {
        new (state_.data()) allocation{new (memory.allocate(sizeof(Control))) Control(control), &memory};
        allocated_ = true;
    }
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
    : algorithm_(start.config.congestion), about_(algorithm_.traits()) {
    dispatch(algorithm_,
             [&]<class Control>(std::type_identity<Control>) { emplace(Control(start), memory); });
    update([](const auto& /*control*/) {});
}

controller::controller(const controller& other)
    : cwnd_(other.cwnd_),
      algorithm_(other.algorithm_),
      about_(other.about_),
      slow_start_(other.slow_start_),
      state_(other.state_) {
    if (other.allocated_) {
        dispatch(algorithm_, [&]<class Control>(std::type_identity<Control>) {
            emplace(other.as<Control>(), *object_in<allocation>(other.state_).memory);
        });
    }
}

void controller::swap(controller& other) noexcept {
    std::swap(cwnd_, other.cwnd_);
    std::swap(algorithm_, other.algorithm_);
    std::swap(about_, other.about_);
    std::swap(slow_start_, other.slow_start_);
    std::swap(allocated_, other.allocated_);
    state_ = std::exchange(other.state_, state_);
}

void controller::deallocate() {
    dispatch(algorithm_, [&]<class Control>(std::type_identity<Control>) {
        const allocation& held = object_in<allocation>(state_);
        held.memory->deallocate(held.control, sizeof(Control));
    });
}

uint32_t controller::ssthresh() const {
    return dispatch(algorithm_,
                    [&]<class Control>(std::type_identity<Control>) { return as<Control>().ssthresh(); });
}

pace controller::pace_for(const send_event& next) const {
    return dispatch(algorithm_,
                    [&]<class Control>(std::type_identity<Control>) { return as<Control>().pace_for(next); });
}

bool controller::on_ack(const ack_event& ack) {
    bool reduced = false;
    update([&](auto& control) { reduced = control.on_ack(ack); });
    return reduced;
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
    if (before.algorithm_ != algorithm_) {
        *this = before;
        return;
    }
    update([&]<class Control>(Control& control) { control.undo(before.as<Control>()); });
}

}  // namespace aceline::cc
