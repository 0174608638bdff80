#pragma once

#include "base/counters.h"

namespace aceline::offload {

#define ACELINE_OFFLOAD_COUNTERS(X)                                                                  \
    X(tso_frames, "Super-segments given to the NIC's TSO")                                           \
    X(tso_segments, "Wire segments in the super-segments given to the NIC")                          \
    X(tso_withheld, "Super-segments cut in software because the NIC might clear CWR")                \
    X(indirect_segments, "Segments whose payload was shared, and so was attached by reference")      \
    X(copied_segments, "Segments whose payload was copied to be sent")                               \
    X(coalesced_segments, "Received segments that the coalescer merged into the one before")         \
    X(lro_frames, "Received frames that the NIC had merged")                                         \
    X(lro_frames_split, "Merged frames that were cut into wire segments again before being bridged") \
    X(drop_no_buffer, "Frames that could not be built because the pool was empty")
ACELINE_DEFINE_COUNTERS(counter, ACELINE_OFFLOAD_COUNTERS)

}  // namespace aceline::offload
