#pragma once

#include "base/time.h"
#include "drivers/emulated/buffers.h"

namespace aceline::emulated {

// What every part of one network sees.
struct world {
    instant now;
    shared_buffers buffers;
};

class channel;

// Where a link plugs in.
class link_end {
public:
    link_end() = default;
    link_end(const link_end&) = delete;
    link_end& operator=(const link_end&) = delete;
    virtual ~link_end() = default;

    // A frame comes off the link, in one mbuf.
    virtual void deliver(packet::buffer arrived) = 0;

protected:
    // Puts a frame, in one unshared mbuf, on the link. With no link it is lost.
    void emit(packet::buffer leaving);

private:
    friend class link;
    channel* outgoing_ = nullptr;
};

}  // namespace aceline::emulated
