#pragma once

#include <array>
#include <bit>
#include <cstddef>
#include <memory>
#include <memory_resource>
#include <utility>
#include <vector>

namespace aceline {

// One worker's memory for flows and their queues. Blocks are cache-line aligned and reused last-in first-out,
// so a busy worker keeps touching the same few. Under AddressSanitizer each block is a heap allocation.
class block_pool final : public std::pmr::memory_resource {
public:
    explicit block_pool(std::pmr::memory_resource& upstream = *std::pmr::new_delete_resource())
        : upstream_(upstream) {}
    block_pool(const block_pool&) = delete;
    block_pool& operator=(const block_pool&) = delete;
    ~block_pool() override;

    // Throws bad_alloc, and is then unchanged.
    void* take(size_t bytes) {
        void* block = nullptr;
        if (bytes > largest_pooled) {
            block = upstream_.allocate(bytes, line);
        } else {
            free_block*& first = free_[class_of(bytes)];
            block = first == nullptr ? carve(rounded(bytes)) : std::exchange(first, first->next);
        }
        bytes_in_use_ += rounded(bytes);
        return block;
    }

    void give_back(void* block, size_t bytes) {
        bytes_in_use_ -= rounded(bytes);
        if (bytes > largest_pooled) {
            upstream_.deallocate(block, bytes, line);
            return;
        }
        free_block*& first = free_[class_of(bytes)];
        first = new (block) free_block{first};
    }

    template <class T, class... Arguments>
    T* make(Arguments&&... arguments) {
        void* block = take(sizeof(T));
        try {
            return new (block) T(std::forward<Arguments>(arguments)...);
        } catch (...) {
            give_back(block, sizeof(T));
            throw;
        }
    }

    // `T` must be the object's real type.
    template <class T>
    void destroy(T* object) {
        std::destroy_at(object);
        give_back(object, sizeof(T));
    }

    size_t bytes_in_use() const { return bytes_in_use_; }

    // Faults in this much memory now, so that taking it later is fast.
    void reserve(size_t bytes);

private:
    struct free_block {
        free_block* next;
    };

    static constexpr size_t line = 64;
    static constexpr size_t largest_stepped = 2048;  // sizes step by a line up to here, then double
#ifdef __SANITIZE_ADDRESS__
    static constexpr size_t largest_pooled = 0;
#else
    static constexpr size_t largest_pooled = size_t{256} * 1024;
#endif
    static constexpr size_t chunk_bytes = size_t{2} * 1024 * 1024;

    static constexpr size_t rounded(size_t bytes) {
        return bytes <= largest_stepped ? (bytes + line - 1) & ~(line - 1) : std::bit_ceil(bytes);
    }
    static constexpr size_t class_of(size_t bytes) {
        return bytes <= largest_stepped
                   ? rounded(bytes) / line
                   : largest_stepped / line + std::bit_width((bytes - 1) / largest_stepped);
    }

    void* carve(size_t bytes);
    void add_chunk();
    void* do_allocate(size_t bytes, size_t /*alignment*/) override { return take(bytes); }
    void do_deallocate(void* block, size_t bytes, size_t /*alignment*/) override { give_back(block, bytes); }
    bool do_is_equal(const memory_resource& other) const noexcept override { return this == &other; }

    std::array<free_block*, 48> free_{};
    size_t bytes_in_use_ = 0;
    size_t carved_ = chunk_bytes;
    std::vector<std::byte*> chunks_;
    size_t chunks_begun_ = 0;  // the rest are reserved
    std::pmr::memory_resource& upstream_;
};

}  // namespace aceline
