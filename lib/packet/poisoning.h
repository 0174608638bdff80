// Under AddressSanitizer, a pool whose free mbufs are poisoned, so that touching or freeing one is reported.
#pragma once

struct rte_mempool;

namespace aceline::packet {

// The name of its mempool handler. It must be used without a cache.
const char* poisoning_handler();
// Once the mbufs are initialised.
void start_poisoning(rte_mempool& mbufs);

}  // namespace aceline::packet
