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
class jack {
public:
    jack() = default;
    jack(const jack&) = delete;
    jack& operator=(const jack&) = delete;
    virtual ~jack() = default;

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
