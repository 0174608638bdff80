// Connections that wait for their next send time. A heap, because pacing is finer than the timer wheel.
#pragma once

#include <memory_resource>
#include <vector>

#include "base/time.h"

namespace aceline::tcp {

class paced {
public:
    bool waits_for_pacer() const { return place_ != 0; }

private:
    friend class pacer;
    uint32_t place_ = 0;  // in the heap, counted from 1
};

class pacer {
public:
    explicit pacer(std::pmr::memory_resource& memory) : heap_(1, &memory) {}

    void add(paced& sender, instant due);
    void remove(paced& sender);
    instant next_deadline() const { return heap_.size() > 1 ? heap_[1].due : never; }
    // Only when next_deadline() is not `never`.
    paced& pop() {
        paced& first = *heap_[1].sender;
        remove(first);
        return first;
    }

private:
    struct entry {
        instant due;
        paced* sender = nullptr;
    };

    void settle(uint32_t hole, entry moved);
    void put(uint32_t place, entry moved) {
        heap_[place] = moved;
        moved.sender->place_ = place;
    }

    std::pmr::vector<entry> heap_;
};

}  // namespace aceline::tcp
