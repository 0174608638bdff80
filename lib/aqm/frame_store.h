#pragma once

#include <algorithm>
#include <utility>
#include <vector>

#include "aqm/flow_backlog.h"
#include "base/time.h"
#include "packet/buffer.h"
#include "wire/peek.h"

namespace aceline::aqm {

inline constexpr uint32_t full_frame = 1514;

// All that a discipline needs of a frame, so that it touches the mbuf only to mark or free it.
struct alignas(32) queued_frame {
    queued_frame* next = nullptr;
    rte_mbuf* mbuf = nullptr;  // null while this record is free
    instant queued_at{};
    uint32_t flow_hash = 0;
    uint16_t length = 0;
    uint8_t ip_offset = 0;  // 0 if it is not IP
    wire::ecn_codepoint ecn : 2 = wire::ecn_codepoint::not_ect;
    bool scalable : 1 = false;  // of the port's L4S or SCE class
    bool own : 1 = false;
    bool in_backlog : 1 = false;  // it is counted in its store's flow_backlog
    bool alone : 1 = false;       // it found its queue empty, so it waited only for other queues or the link

    uint8_t* ip() const { return packet::data_of(*mbuf) + ip_offset; }
    uint8_t traffic_class() const { return ip_offset == 0 ? 0 : wire::traffic_class_of(ip()); }
    // To the end of the first mbuf. Empty unless it is TCP.
    wire::bytes tcp_header() const {
        return ip_offset == 0 ? wire::bytes{} : wire::tcp_in(packet::first_bytes(*mbuf).subspan(ip_offset));
    }
};

class frame_list {
public:
    bool empty() const { return head_ == nullptr; }
    queued_frame* front() const { return head_; }
    // How long the first frame had waited at `when`.
    duration head_delay(instant when) const {
        return empty() ? duration{} : std::max(when - head_->queued_at, duration{});
    }

    void push(queued_frame& frame) {
        frame.next = nullptr;
        frame.alone = empty();
        (empty() ? head_ : tail_->next) = &frame;
        tail_ = &frame;
    }
    // Null if it is empty.
    queued_frame* pop() {
        queued_frame* first = head_;
        if (first != nullptr) {
            head_ = first->next;
        }
        return first;
    }
    void move_to(frame_list& other) {
        while (queued_frame* frame = pop()) {
            other.push(*frame);
        }
    }

private:
    queued_frame* head_ = nullptr;
    queued_frame* tail_ = nullptr;
};

// A fixed number of records. It owns their mbufs.
class frame_store {
public:
    explicit frame_store(uint32_t capacity) { records_.reserve(capacity); }
    frame_store(const frame_store&) = delete;
    frame_store& operator=(const frame_store&) = delete;
    ~frame_store() {
        for (const queued_frame& frame : records_) {
            rte_pktmbuf_free(frame.mbuf);
        }
    }

    uint32_t size() const { return size_; }
    uint64_t bytes() const { return bytes_; }
    uint32_t own() const { return own_; }
    flow_backlog& backlog() { return backlog_; }

    // The caller keeps the size within the capacity, and fills in the record.
    queued_frame& add(bool own, uint16_t length) {
        ++size_;
        bytes_ += length;
        own_ += own ? 1 : 0;
        if (free_ == nullptr) [[unlikely]] {
            return records_.emplace_back();
        }
        return *std::exchange(free_, free_->next);
    }
    // The caller then owns the mbuf.
    rte_mbuf* release(queued_frame& frame) {
        --size_;
        bytes_ -= frame.length;
        own_ -= frame.own ? 1 : 0;
        if (frame.in_backlog) {
            backlog_.remove(frame.flow_hash, frame.length);
        }
        frame.next = std::exchange(free_, &frame);
        return std::exchange(frame.mbuf, nullptr);
    }

private:
    std::vector<queued_frame> records_;
    queued_frame* free_ = nullptr;
    uint64_t bytes_ = 0;
    uint32_t size_ = 0;
    uint32_t own_ = 0;
    flow_backlog backlog_;
};

}  // namespace aceline::aqm
