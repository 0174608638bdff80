// The PROXY protocol, versions 1 and 2, which tells a server who the client is.
#pragma once

#include "service/settings.h"
#include "wire/flow_key.h"

namespace aceline::service {

class proxy_header {
public:
    // `client` is the key of the client's leg.
    proxy_header(proxy_protocol version, const wire::flow_key& client);
    wire::bytes bytes() const { return {bytes_.data(), size_}; }

private:
    void write_text(const wire::flow_key& client);
    void write_binary(const wire::flow_key& client);

    std::array<uint8_t, 128> bytes_{};
    size_t size_ = 0;
};

}  // namespace aceline::service
