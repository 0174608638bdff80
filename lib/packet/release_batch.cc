#include "packet/release_batch.h"

namespace aceline::packet {

// rte_pktmbuf_free_bulk would follow each mbuf's chain, which a slice does not own.
void release_batch::release() {
    unsigned unused = 0;
    const auto put_back = [&] {
        rte_mempool_put_bulk(owners_[0]->pool, reinterpret_cast<void**>(owners_.data()),
                             std::exchange(unused, 0));
    };
    for (size_t i = 0; i < size_; ++i) {
        if (rte_mbuf* last_reference = rte_pktmbuf_prefree_seg(owners_[i])) {
            if (unused != 0 && last_reference->pool != owners_[0]->pool) {
                put_back();
            }
            owners_[unused++] = last_reference;
        }
    }
    if (unused != 0) {
        put_back();
    }
    size_ = 0;
}

}  // namespace aceline::packet
