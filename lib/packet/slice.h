#pragma once

#include <utility>

#include "base/prefetch.h"
#include "packet/buffer.h"
#include "wire/checksum.h"

namespace aceline::packet {

// A run of payload bytes that holds one reference on the mbuf they are in. It does not depend on the mbuf's
// offsets or chain, so the mbuf can meanwhile be transmitted as a frame, with new headers before the payload.
class slice {
public:
    slice() = default;
    // Takes over one reference on `owner`.
    slice(rte_mbuf* owner, const uint8_t* data, uint16_t size) : owner_(owner), data_(data), size_(size) {}
    // Bytes that outlive every connection. They are copied when sent. At most 65,535.
    static slice of_constant(wire::bytes data) {
        return {nullptr, data.data(), static_cast<uint16_t>(data.size())};
    }

    slice(slice&& other) noexcept
        : owner_(std::exchange(other.owner_, nullptr)),
          data_(other.data_),
          size_(other.size_),
          sum_(other.sum_) {}
    slice& operator=(slice&& other) noexcept {
        std::swap(owner_, other.owner_);
        data_ = other.data_;
        size_ = other.size_;
        sum_ = other.sum_;
        other.reset();
        return *this;
    }
    ~slice() { reset(); }

    const uint8_t* data() const { return data_; }
    uint16_t size() const { return size_; }
    wire::bytes bytes() const { return {data_, size_}; }
    rte_mbuf* owner() const { return owner_; }

    // Whether nothing else refers to the mbuf, so that the bytes around this slice may be overwritten.
    bool exclusive() const {
        return owner_ != nullptr && RTE_MBUF_DIRECT(owner_) && rte_mbuf_refcnt_read(owner_) == 1;
    }
    uint32_t room_before() const {
        return static_cast<uint32_t>(data_ - static_cast<uint8_t*>(owner_->buf_addr));
    }
    uint32_t room_after() const { return owner_->buf_len - room_before() - size_; }

    // Payload that waited for the window or the pacer has left the cache, and is about to get new headers.
    void prefetch_for_sending() const {
        if (owner_ != nullptr) {
            prefetch_to_write(owner_);
            prefetch_to_write(&owner_->next);
            prefetch_to_write(data_ - RTE_CACHE_LINE_SIZE);
            prefetch_to_write(data_ - 1);
        }
    }

    // A second reference to part of these bytes.
    slice share(uint32_t offset, uint32_t length) const {
        if (owner_ != nullptr) {
            rte_mbuf_refcnt_update(owner_, 1);
        }
        return {owner_, data_ + offset, static_cast<uint16_t>(length)};
    }
    void drop_front(uint32_t length) {
        data_ += length;
        drop_back(length);
    }
    void drop_back(uint32_t length) {
        size_ = static_cast<uint16_t>(size_ - length);
        sum_ = unknown_sum;
    }
    // Only on an exclusive slice with room after it.
    void append(wire::bytes more) {
        std::memcpy(const_cast<uint8_t*>(data_) + size_, more.data(), more.size());
        size_ = static_cast<uint16_t>(size_ + more.size());
        sum_ = unknown_sum;
    }

    // A sum made to verify an arriving segment is kept, so that sending it on need not read the payload
    // again.
    void remember_sum(uint16_t sum) { sum_ = sum; }
    uint16_t sum() const { return sum_ != unknown_sum ? sum_ : wire::sum_of(bytes()); }

    // The caller takes over the reference, and the slice is left only to be destroyed.
    rte_mbuf* give_up_owner() { return std::exchange(owner_, nullptr); }
    void reset() {
        if (owner_ != nullptr) {
            release(std::exchange(owner_, nullptr));
        }
    }

private:
    // Out of line, so that the many slices that were moved from cost only a test.
    [[gnu::noinline]] static void release(rte_mbuf* owner) { rte_pktmbuf_free_seg(owner); }
    static constexpr uint16_t unknown_sum = 0;  // only bytes that are all zero sum to it

    rte_mbuf* owner_ = nullptr;
    const uint8_t* data_ = nullptr;
    uint16_t size_ = 0;
    uint16_t sum_ = unknown_sum;
};

}  // namespace aceline::packet
