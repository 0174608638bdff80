#pragma once

namespace aceline {

// Fetches a line for writing, so that one held by another core or a device crosses once and not twice. The
// builtin asks only for a shared copy unless the whole program is built for a newer CPU; older ones ignore
// this instruction.
inline void prefetch_to_write(const void* address) {
#ifdef __x86_64__
    asm("prefetchw (%0)" : : "r"(address));
#else
    __builtin_prefetch(address, 1);
#endif
}

}  // namespace aceline
