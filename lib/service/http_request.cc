#include "service/http_request.h"

#include <algorithm>
#include <charconv>

namespace aceline::service {

std::optional<http_request> http_request_parser::parse(wire::bytes& input) {
    while (!input.empty()) {
        const auto length = static_cast<size_t>(std::ranges::find(input, '\n') - input.begin());
        const size_t kept = std::min(length, line_.size() - line_length_);
        std::copy_n(input.begin(), kept, line_.begin() + line_length_);
        line_length_ = static_cast<uint8_t>(line_length_ + kept);
        if (length == input.size()) {
            input = {};
            break;
        }
        input = input.subspan(length + 1);

        std::string_view line(line_.data(), line_length_);
        line_length_ = 0;
        line.remove_suffix(line.ends_with('\r') ? 1 : 0);
        if (in_headers_ && !line.empty()) {
            std::ranges::transform(line, line_.begin(), [](char letter) {
                return letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter - 'A' + 'a') : letter;
            });
            read_header(line);
        } else if (!line.empty()) {
            read_request_line(line);
        } else if (!in_headers_) {
            continue;  // RFC 9112 section 2.2
        }
        const bool fatal = request_.status == http_request::outcome::bad_request ||
                           request_.status == http_request::outcome::bad_method;
        in_headers_ = !line.empty() && !fatal;
        if (!in_headers_) {
            request_.keep_alive = request_.keep_alive && !fatal;
            return request_;
        }
    }
    return std::nullopt;
}

void http_request_parser::read_request_line(std::string_view line) {
    using enum http_request::outcome;
    const size_t target_start = line.find(' ') + 1;
    const size_t target_end = line.rfind(' ');
    const std::string_view version = line.substr(target_end + 1);
    request_ = {.head_only = line.starts_with("HEAD "), .keep_alive = version == "HTTP/1.1"};
    if (target_start == 0 || target_end <= target_start || !version.starts_with("HTTP/1.")) {
        request_.status = bad_request;
        return;
    }
    if (!request_.head_only && !line.starts_with("GET ")) {
        request_.status = bad_method;
        return;
    }
    std::string_view path = line.substr(target_start, target_end - target_start);
    path = path.substr(0, path.find('?'));
    if (!path.starts_with('/')) {
        request_.status = not_found;
    } else if (path.size() > 1) {
        const auto [end, error] = std::from_chars(path.begin() + 1, path.end(), request_.length);
        request_.status = error == std::errc{} && end == path.end() ? ok : not_found;
    }
}

void http_request_parser::read_header(std::string_view line) {
    const auto mentions = [&](std::string_view word) { return line.find(word) != std::string_view::npos; };
    if (line.starts_with("connection:")) {
        request_.keep_alive = !mentions("close") && (request_.keep_alive || mentions("keep-alive"));
    } else if (line.starts_with("transfer-encoding:") ||
               (line.starts_with("content-length:") &&
                line.find_first_of("123456789") != std::string_view::npos)) {
        request_.status = http_request::outcome::bad_request;  // a body would be read as the next request
    }
}

void http_request_parser::persist(archive& ar) {
    std::string line(line_.data(), line_length_);
    ar.field(1, request_);
    ar.field(2, line);
    ar.field(3, in_headers_);
    line_length_ = static_cast<uint8_t>(line.copy(line_.data(), line_.size()));
}

}  // namespace aceline::service
