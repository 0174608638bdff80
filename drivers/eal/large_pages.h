#pragma once

#include <memory_resource>

namespace aceline::drivers {

// The heap, but asking the kernel for transparent hugepages under large blocks. A worker's flows and table
// are reached at random, and on small pages each would cost a TLB miss. Pages go to the node that first uses
// them.
std::pmr::memory_resource& large_page_memory();

}  // namespace aceline::drivers
