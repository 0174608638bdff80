#include "packet/pool.h"

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_malloc.h>
#include <rte_mbuf_pool_ops.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "packet/poisoning.h"

#ifdef __SANITIZE_THREAD__
extern "C" void AnnotateBenignRaceSized(const char* file, int line, const volatile void* start, size_t size,
                                        const char* why);
#endif

namespace aceline::packet {
namespace {

#ifdef __SANITIZE_ADDRESS__
constexpr bool poisons = true;
#else
constexpr bool poisons = false;
#endif

// Last in, first out keeps reusing the mbufs that are in the cache; DPDK's default ring walks through them
// all, and serves if the driver is not installed.
const char* stack_handler() {
    const auto handlers = std::span(rte_mempool_ops_table.ops, rte_mempool_ops_table.num_ops);
    const auto found = std::ranges::find(handlers, std::string_view("stack"), &rte_mempool_ops::name);
    return found != handlers.end() ? found->name : rte_mbuf_best_mempool_ops();
}

// DPDK leaves a gap wherever an mbuf would cross a page boundary. That wastes half of each small page, and
// net_af_xdp, which assumes that there are no gaps, then loses the frames in the last mbufs. Where devices
// use virtual addresses, no gap is needed.
int populate_without_gaps(rte_mempool& mbufs) {
    const size_t bytes = size_t{mbufs.size} * (mbufs.header_size + mbufs.elt_size + mbufs.trailer_size);
    void* memory = rte_malloc_socket(nullptr, bytes, RTE_CACHE_LINE_SIZE, mbufs.socket_id);
    if (memory == nullptr) {
        return -ENOMEM;
    }
#ifdef __SANITIZE_THREAD__
    AnnotateBenignRaceSized(__FILE__, __LINE__, memory, bytes,
                            "mbufs change threads where the sanitizer cannot see");
#endif
    const int made = rte_mempool_populate_iova(
        &mbufs, static_cast<char*>(memory), reinterpret_cast<rte_iova_t>(memory), bytes,
        [](rte_mempool_memhdr* /*chunk*/, void* block) { rte_free(block); }, memory);
    if (made <= 0) {
        rte_free(memory);
    }
    return made;
}

// Null, with rte_errno set, if it fails.
rte_mempool* create(const std::string& name, const pool::settings& wanted, bool gapless) {
    rte_pktmbuf_pool_private layout{.mbuf_data_room_size =
                                        static_cast<uint16_t>(wanted.data_room + RTE_PKTMBUF_HEADROOM)};
    rte_mempool* mbufs = rte_mempool_create_empty(
        name.c_str(), wanted.buffers, sizeof(rte_mbuf) + layout.mbuf_data_room_size,
        poisons ? 0 : std::min(wanted.per_core_cache, wanted.buffers / 16), sizeof(layout), wanted.numa_node,
        gapless ? RTE_MEMPOOL_F_NO_IOVA_CONTIG : 0);
    if (mbufs == nullptr) {
        return nullptr;
    }
    int status = rte_mempool_set_ops_byname(mbufs, poisons ? poisoning_handler() : stack_handler(), nullptr);
    if (status == 0) {
        rte_pktmbuf_pool_init(mbufs, &layout);
        status = gapless ? populate_without_gaps(*mbufs) : rte_mempool_populate_default(mbufs);
    }
    if (status <= 0) {
        rte_mempool_free(mbufs);
        rte_errno = -status;
        return nullptr;
    }
    rte_mempool_obj_iter(mbufs, rte_pktmbuf_init, nullptr);
    return mbufs;
}

}  // namespace

pool::pool(const settings& wanted) : data_room_(wanted.data_room) {
    // DPDK wants a name that no other pool has.
    const std::string name = "pool" + std::to_string(reinterpret_cast<uintptr_t>(this));
    mbufs_ = rte_eal_iova_mode() == RTE_IOVA_VA ? create(name, wanted, true) : nullptr;
    // One block must fit a list of 8,192 pages of one size, which is 16 GB of small hugepages.
    if (mbufs_ == nullptr) {
        mbufs_ = create(name, wanted, false);
    }
    if (mbufs_ == nullptr) {
        throw std::runtime_error("cannot allocate " + std::to_string(wanted.buffers) + " packet buffers (" +
                                 std::to_string(footprint(wanted) >> 20) +
                                 " MB): " + rte_strerror(rte_errno));
    }
    if (poisons) {
        start_poisoning(*mbufs_);
    }
}

size_t pool::footprint(const settings& wanted) {
    constexpr size_t per_buffer =
        sizeof(rte_mbuf) + RTE_PKTMBUF_HEADROOM + 256;  // with padding and ring slot
    constexpr size_t caches = size_t{2} << 20;
    return (per_buffer + wanted.data_room) * wanted.buffers + caches;
}

buffer pool::copy_of(wire::bytes frame) {
    buffer copy = allocate();
    for (rte_mbuf* last = copy.get(); last != nullptr; last = last->next) {
        const size_t length = std::min<size_t>(frame.size(), data_room_);
        std::copy_n(frame.data(), length, data_of(*last));
        last->data_len = static_cast<uint16_t>(length);
        copy->pkt_len += last->data_len;
        frame = frame.subspan(length);
        if (frame.empty()) {
            return copy;
        }
        last->next = allocate().release();
        copy->nb_segs = static_cast<uint16_t>(copy->nb_segs + (last->next != nullptr ? 1 : 0));
    }
    return nullptr;
}

buffer pool::copy_of(const rte_mbuf& frame) {
    return buffer(rte_pktmbuf_copy(&frame, mbufs_, 0, UINT32_MAX));
}

std::vector<uint8_t> flatten(const rte_mbuf& frame) {
    std::vector<uint8_t> all;
    all.reserve(frame.pkt_len);
    for (const rte_mbuf* part = &frame; part != nullptr; part = part->next) {
        all.insert(all.end(), data_of(*part), data_of(*part) + part->data_len);
    }
    return all;
}

}  // namespace aceline::packet
