// Just enough HTTP/1 to serve `GET /<n>`.
#pragma once

#include <array>
#include <optional>
#include <string_view>

#include "base/archive.h"
#include "wire/bytes.h"

namespace aceline::service {

struct http_request {
    enum class outcome : uint8_t { ok, bad_request, not_found, bad_method };

    uint64_t length = 0;  // of the body asked for
    outcome status = outcome::ok;
    bool head_only = false;
    bool keep_alive = false;

    void persist(archive& ar) {
        ar.field(1, length);
        ar.field(2, status);
        ar.field(3, head_only);
        ar.field(4, keep_alive);
    }
};

// Takes requests in pieces of any size, in constant memory: only the start of each line matters.
class http_request_parser {
public:
    // Consumes `input` up to the end of the first request that ends in it.
    std::optional<http_request> parse(wire::bytes& input);

    void persist(archive& ar);

private:
    void read_request_line(std::string_view line);
    void read_header(std::string_view line);

    http_request request_;
    std::array<char, 94> line_{};
    uint8_t line_length_ = 0;
    bool in_headers_ = false;
};

}  // namespace aceline::service
