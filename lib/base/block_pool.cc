#include "base/block_pool.h"

namespace aceline {

block_pool::~block_pool() {
    for (std::byte* chunk : chunks_) {
        upstream_.deallocate(chunk, chunk_bytes, chunk_bytes);
    }
}

void* block_pool::carve(size_t bytes) {
    if (carved_ + bytes > chunk_bytes) {
        // Aligned to its size, so that one huge page can back it.
        chunks_.push_back(static_cast<std::byte*>(upstream_.allocate(chunk_bytes, chunk_bytes)));
        carved_ = 0;
    }
    return chunks_.back() + std::exchange(carved_, carved_ + bytes);
}

}  // namespace aceline
