#pragma once

namespace aceline::tcp {
class connection;
}

namespace aceline::service {

// What is left to do with a segment of no connection.
struct verdict {
    bool bridge = false;                    // send the frame on, unchanged
    tcp::connection* deliver_to = nullptr;  // a connection was made from a cookie, and takes this segment
};

}  // namespace aceline::service
