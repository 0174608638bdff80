#include "service/proxy_header.h"

#include <arpa/inet.h>
#include <fmt/core.h>

namespace aceline::service {
namespace {

std::array<char, INET6_ADDRSTRLEN> address_text(const wire::ip_address& address) {
    std::array<char, INET6_ADDRSTRLEN> text{};
    const auto octets = address.octets();
    inet_ntop(address.is_v4() ? AF_INET : AF_INET6, &octets[address.is_v4() ? 12 : 0], text.data(),
              text.size());
    return text;
}

}  // namespace

proxy_header::proxy_header(proxy_protocol version, const wire::flow_key& client) {
    if (version == proxy_protocol::v1) {
        write_text(client);
    } else if (version == proxy_protocol::v2) {
        write_binary(client);
    }
}

void proxy_header::write_text(const wire::flow_key& client) {
    size_ =
        fmt::format_to_n(reinterpret_cast<char*>(bytes_.data()), bytes_.size(), "PROXY TCP{} {} {} {} {}\r\n",
                         client.remote_address.is_v4() ? 4 : 6, address_text(client.remote_address).data(),
                         address_text(client.local_address).data(), client.remote_port, client.local_port)
            .size;
}

void proxy_header::write_binary(const wire::flow_key& client) {
    constexpr std::array<uint8_t, 12> signature{'\r', '\n', '\r', '\n', 0,   '\r',
                                                '\n', 'Q',  'U',  'I',  'T', '\n'};
    constexpr uint8_t version_2_proxied = 0x21;
    constexpr uint8_t tcp_over_ipv4 = 0x11;
    constexpr uint8_t tcp_over_ipv6 = 0x21;
    constexpr size_t fixed_length = 16;

    const bool v4 = client.remote_address.is_v4();
    wire::store_raw(bytes_.data(), signature);
    bytes_[12] = version_2_proxied;
    bytes_[13] = v4 ? tcp_over_ipv4 : tcp_over_ipv6;
    size_ = fixed_length;
    for (const wire::ip_address& address : {client.remote_address, client.local_address}) {
        v4 ? address.store_v4(&bytes_[size_]) : address.store_v6(&bytes_[size_]);
        size_ += v4 ? 4 : 16;
    }
    wire::store32(&bytes_[size_], uint32_t{client.remote_port} << 16 | client.local_port);
    size_ += 4;
    wire::store16(&bytes_[14], static_cast<uint32_t>(size_ - fixed_length));
}

}  // namespace aceline::service
