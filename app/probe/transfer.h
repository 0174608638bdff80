// The last step of a probe: real connections across the cable, with the offloads that it recommends.
#pragma once

#include "app/probe/probe.h"

namespace aceline::nic {

// The arguments are those of probe(), and what it found.
transfer_findings try_transfer(const pipeline::port_attachment& subject,
                               const pipeline::port_attachment& witness, const findings& found,
                               packet::pool& buffers, const std::function<instant()>& clock);

}  // namespace aceline::nic
