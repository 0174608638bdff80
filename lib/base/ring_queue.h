#pragma once

#include <cstdint>
#include <memory>
#include <utility>

#include "base/block_pool.h"

namespace aceline {

// A growable double-ended queue that holds no memory while empty. An item keeps its position while it is
// queued; positions wrap at 2^32 and start again at 0 whenever the queue empties.
template <class T>
class ring_queue {
public:
    explicit ring_queue(block_pool& memory) : memory_(&memory) {}
    ring_queue(const ring_queue&) = delete;
    ring_queue& operator=(const ring_queue&) = delete;
    ~ring_queue() { clear(); }

    bool empty() const { return head_ == tail_; }
    uint32_t size() const { return tail_ - head_; }
    uint32_t head() const { return head_; }
    uint32_t tail() const { return tail_; }
    bool holds(uint32_t position) const { return position - head_ < size(); }

    T& at(uint32_t position) { return items_[position & mask_]; }
    const T& at(uint32_t position) const { return items_[position & mask_]; }
    T& front() { return at(head_); }
    const T& front() const { return at(head_); }
    T& back() { return at(tail_ - 1); }
    const T& back() const { return at(tail_ - 1); }

    template <class... Arguments>
    T& emplace_back(Arguments&&... arguments) {
        make_room();
        return *new (&at(tail_++)) T{std::forward<Arguments>(arguments)...};
    }
    void push_front(T item) {
        make_room();
        new (&at(--head_)) T{std::move(item)};
    }
    void pop_front() {
        std::destroy_at(&at(head_++));
        if (empty()) {
            release();
        }
    }
    void clear() {
        while (!empty()) {
            pop_front();
        }
    }

private:
    static constexpr uint32_t smallest_mask = 3;

    // NOLINTNEXTLINE(bugprone-sizeof-expression): the items may be pointers
    static size_t bytes_for(uint32_t mask) { return (size_t{mask} + 1) * sizeof(T); }

    void make_room() {
        if (items_ == nullptr) {
            items_ = static_cast<T*>(memory_->take(bytes_for(mask_)));
        } else if (size() > mask_) [[unlikely]] {
            grow();
        }
    }

    [[gnu::noinline]] void grow() {
        const uint32_t mask = mask_ * 2 + 1;
        T* items = static_cast<T*>(memory_->take(bytes_for(mask)));
        for (uint32_t position = head_; position != tail_; ++position) {
            new (&items[position & mask]) T{std::move(at(position))};
            std::destroy_at(&at(position));
        }
        memory_->give_back(items_, bytes_for(mask_));
        items_ = items;
        mask_ = mask;
    }

    // The capacity is remembered for the next use, and decays when little of it was needed.
    void release() {
        memory_->give_back(std::exchange(items_, nullptr), bytes_for(mask_));
        if (tail_ <= mask_ / 4 && mask_ > smallest_mask) {
            mask_ /= 2;
        }
        head_ = tail_ = 0;
    }

    T* items_ = nullptr;
    block_pool* memory_;
    uint32_t head_ = 0;
    uint32_t tail_ = 0;
    uint32_t mask_ = smallest_mask;
};

}  // namespace aceline
