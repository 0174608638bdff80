#pragma once

#include "packet/buffer.h"

namespace aceline::packet {

// Where finished frames go: into a port's egress stage.
class frame_sink {
public:
    virtual void send(uint16_t port, buffer frame) = 0;

protected:
    ~frame_sink() = default;
};

}  // namespace aceline::packet
