#include "packet/poisoning.h"

#include <rte_mempool.h>
#include <sanitizer/asan_interface.h>
#include <sanitizer/lsan_interface.h>

#include <deque>
#include <mutex>
#include <span>

namespace aceline::packet {
namespace {

// First in, first out, so that a freed mbuf stays poisoned for as long as possible.
struct free_mbufs {
    std::mutex lock;
    std::deque<void*> objects;
    size_t poisoned_bytes = 0;
};

free_mbufs& state_of(const rte_mempool* mbufs) {
    return *static_cast<free_mbufs*>(mbufs->pool_data);
}

int make_state(rte_mempool* mbufs) {
    mbufs->pool_data = new free_mbufs;
#ifdef __SANITIZE_ADDRESS__
    // The only pointer to it is in DPDK's memory, where LeakSanitizer does not look.
    __lsan_ignore_object(mbufs->pool_data);
#endif
    return 0;
}

void free_state(rte_mempool* mbufs) {
    if (mbufs->pool_data == nullptr) {
        return;  // it never got any memory
    }
    for (void* object : state_of(mbufs).objects) {
        ASAN_UNPOISON_MEMORY_REGION(object, mbufs->elt_size);
    }
    delete &state_of(mbufs);
}

int put_objects(rte_mempool* mbufs, void* const* objects, unsigned count) {
    free_mbufs& state = state_of(mbufs);
    const std::lock_guard held(state.lock);
    for (void* object : std::span(objects, count)) {
        ASAN_POISON_MEMORY_REGION(object, state.poisoned_bytes);
        state.objects.push_back(object);
    }
    return 0;
}

int get_objects(rte_mempool* mbufs, void** objects, unsigned count) {
    free_mbufs& state = state_of(mbufs);
    const std::lock_guard held(state.lock);
    if (state.objects.size() < count) {
        return -ENOBUFS;
    }
    for (void*& object : std::span(objects, count)) {
        object = state.objects.front();
        state.objects.pop_front();
        ASAN_UNPOISON_MEMORY_REGION(object, mbufs->elt_size);
    }
    return 0;
}

unsigned count_objects(const rte_mempool* mbufs) {
    const std::lock_guard held(state_of(mbufs).lock);
    return static_cast<unsigned>(state_of(mbufs).objects.size());
}

}  // namespace

const char* poisoning_handler() {
    static constexpr rte_mempool_ops handler{.name = "poisoning",
                                             .alloc = make_state,
                                             .free = free_state,
                                             .enqueue = put_objects,
                                             .dequeue = get_objects,
                                             .get_count = count_objects};
    [[maybe_unused]] static const int registered = rte_mempool_register_ops(&handler);
    return handler.name;
}

// Those never yet used stay unpoisoned: nothing can refer to them.
void start_poisoning(rte_mempool& mbufs) {
    state_of(&mbufs).poisoned_bytes = mbufs.elt_size;
}

}  // namespace aceline::packet
