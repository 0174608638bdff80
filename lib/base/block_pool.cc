#include "base/block_pool.h"

namespace aceline {

block_pool::~block_pool() {
    for (std::byte* chunk : chunks_) {
        upstream_.deallocate(chunk, chunk_bytes, chunk_bytes);
    }
}

void block_pool::add_chunk() {
    // Aligned to its size, so that one huge page can back it.
    chunks_.push_back(static_cast<std::byte*>(upstream_.allocate(chunk_bytes, chunk_bytes)));
}

void block_pool::reserve(size_t bytes) {
    constexpr size_t small_page = 4096;
    while (largest_pooled != 0 && (chunks_.size() - chunks_begun_) * chunk_bytes < bytes) {
        add_chunk();
        for (size_t offset = 0; offset < chunk_bytes; offset += small_page) {
            chunks_.back()[offset] = {};
        }
    }
}

void* block_pool::carve(size_t bytes) {
    if (carved_ + bytes > chunk_bytes) {
        if (chunks_begun_ == chunks_.size()) {
            add_chunk();
        }
        ++chunks_begun_;
        carved_ = 0;
    }
    return chunks_[chunks_begun_ - 1] + std::exchange(carved_, carved_ + bytes);
}

}  // namespace aceline
