// One worker's lanes on one port. A lane is made for a circuit's first frame, and goes when it has been idle.
#pragma once

#include <list>

#include "aqm/circuits/lane.h"

namespace aceline::aqm {

class lane_table {
public:
    lane_table(queue_context& port, subscribers::store& circuits, const turn_booker& booker);
    lane_table(const lane_table&) = delete;
    lane_table& operator=(const lane_table&) = delete;
    ~lane_table();

    // Lanes are numbered from 1, and numbers are used again.
    uint32_t end() const { return end_; }
    bool empty() const { return free_.size() + 1 == end_; }
    lane& operator[](uint32_t number) const { return (*chunks_[number / chunk_size])[number % chunk_size]; }
    // 0 if the circuit has none.
    uint32_t find(uint32_t slot, subscribers::direction way) const {
        const std::array<uint32_t, 2>* numbers = numbers_.find(slot);
        return numbers == nullptr ? 0 : (*numbers)[way];
    }
    // These two throw bad_alloc, and have then changed nothing.
    uint32_t add(uint32_t slot, subscribers::direction way);
    void add_side_queues(lane& to);

    // Adds what the lane has counted to the store.
    void publish(lane& from);
    // Brings a lane up to date with its plan. Returns false if it was idle, and is gone.
    bool sweep(uint32_t number);
    void drain(frame_list& into);

private:
    static constexpr uint32_t chunk_size = 128;
    using chunk = std::array<lane, chunk_size>;

    // The port's settings, with a circuit's own discipline.
    struct variant {
        variant(subscribers::queue_choice wanted, const queue_context& port);

        subscribers::queue_choice choice;
        settings config;
        queue_context context;
    };

    queue_context& context_for(subscribers::queue_choice choice);
    void change_discipline(lane& of);

    queue_context& port_;
    subscribers::store& circuits_;
    const turn_booker& booker_;
    std::list<variant> variants_;
    subscribers::slot_array<std::array<uint32_t, 2>, subscribers::most_circuit_slots> numbers_;
    std::vector<chunk*> chunks_;
    std::vector<uint32_t> free_;
    uint32_t end_ = 1;
};

}  // namespace aceline::aqm
