#pragma once

#include <bit>
#include <memory_resource>
#include <utility>
#include <vector>

#include "packet/path.h"

namespace aceline::tcp {

// What the table finds: a connection, or what is left of one in TIME-WAIT.
class table_entry {
public:
    const packet::path& route() const { return route_; }
    const wire::flow_key& key() const { return route_.key; }
    bool in_time_wait() const { return in_time_wait_; }

protected:
    explicit table_entry(bool in_time_wait) : in_time_wait_(in_time_wait) {}
    ~table_entry() = default;

    packet::path route_;

private:
    friend class flow_table;
    table_entry* next_in_bucket_ = nullptr;
    bool in_time_wait_;
};

// Chained through the entries, which hold the only copy of the key: a hit touches one bucket and the
// connection that is needed anyway. It is sized once, so it never stalls to grow.
class flow_table {
public:
    explicit flow_table(size_t capacity, std::pmr::memory_resource& memory = *std::pmr::new_delete_resource())
        : mask_(std::bit_ceil(capacity) - 1), buckets_(mask_ + 1, &memory) {}

    void prefetch_bucket(uint32_t hash) const { __builtin_prefetch(&buckets_[hash & mask_]); }
    // The likeliest entry, unverified: for prefetching.
    const table_entry* first_in_bucket(uint32_t hash) const { return buckets_[hash & mask_]; }
    table_entry* find(const wire::flow_key& key, uint32_t hash) const {
        table_entry* entry = buckets_[hash & mask_];
        while (entry != nullptr && (entry->route_.hash != hash || entry->key() != key)) {
            entry = entry->next_in_bucket_;
        }
        return entry;
    }
    // Its route must have its hash, and no other entry its key.
    void insert(table_entry& entry) {
        entry.next_in_bucket_ = std::exchange(buckets_[entry.route_.hash & mask_], &entry);
        ++size_;
    }
    void erase(table_entry& entry) {
        table_entry** link = &buckets_[entry.route_.hash & mask_];
        while (*link != &entry) {
            link = &(*link)->next_in_bucket_;
        }
        *link = entry.next_in_bucket_;
        --size_;
    }
    size_t size() const { return size_; }

private:
    size_t mask_;
    size_t size_ = 0;
    std::pmr::vector<table_entry*> buckets_;
};

}  // namespace aceline::tcp
