// The senders that wait for room in one port's queue. It is an array and not a list, so that those whose turn
// is near can be prefetched.
#pragma once

#include "base/ring_queue.h"

namespace aceline::tcp {

class waiter {
public:
    bool waits_for_room() const { return in_line_; }

private:
    friend class waiting_line;
    uint32_t position_ = 0;
    bool in_line_ = false;
};

class waiting_line {
public:
    explicit waiting_line(block_pool& memory) : places_(memory) {}

    bool empty() const { return places_.empty(); }
    // A sender that leaves from the middle leaves a null place, which counts too. The first is never null.
    uint32_t size() const { return places_.size(); }
    waiter* peek(uint32_t from_front) const {
        return from_front < size() ? places_.at(places_.head() + from_front) : nullptr;
    }

    // One that is in the line already keeps its place.
    void push_back(waiter& sender) {
        if (!sender.in_line_) {
            places_.emplace_back(&sender);
            sender.position_ = places_.tail() - 1;
            sender.in_line_ = true;
        }
    }
    // Only for one that is not.
    void push_front(waiter& sender) {
        places_.push_front(&sender);
        sender.position_ = places_.head();
        sender.in_line_ = true;
    }
    waiter& pop_front() {
        waiter& first = *places_.front();
        remove(first);
        return first;
    }
    // Only for one that is in this line.
    void remove(waiter& sender) {
        sender.in_line_ = false;
        places_.at(sender.position_) = nullptr;
        while (!empty() && places_.front() == nullptr) {
            places_.pop_front();
        }
    }

private:
    ring_queue<waiter*> places_;
};

}  // namespace aceline::tcp
