#include "drivers/eal/large_pages.h"

#include <sys/mman.h>

#include <algorithm>

namespace aceline::drivers {
namespace {

class large_page_resource final : public std::pmr::memory_resource {
    static constexpr size_t page = size_t{2} << 20;

    static size_t alignment_for(size_t bytes, size_t asked) {
        return bytes >= page ? std::max(page, asked) : asked;
    }

    void* do_allocate(size_t bytes, size_t alignment) override {
        void* block = std::pmr::new_delete_resource()->allocate(bytes, alignment_for(bytes, alignment));
        if (bytes >= page) {
            madvise(block, bytes / page * page, MADV_HUGEPAGE);  // only advice: small pages work too
        }
        return block;
    }
    void do_deallocate(void* block, size_t bytes, size_t alignment) override {
        std::pmr::new_delete_resource()->deallocate(block, bytes, alignment_for(bytes, alignment));
    }
    bool do_is_equal(const memory_resource& other) const noexcept override { return this == &other; }
};

}  // namespace

std::pmr::memory_resource& large_page_memory() {
    static large_page_resource memory;
    return memory;
}

}  // namespace aceline::drivers
