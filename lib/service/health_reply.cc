#include "service/health_reply.h"

#include <algorithm>
#include <charconv>

namespace aceline::service {
namespace {

using check_kind = check_result::kind;

// The code in a status line (RFC 9112 section 4), or 0 if it is not one.
uint16_t status_in(std::string_view line) {
    constexpr size_t start = sizeof "HTTP/1.1";
    constexpr size_t end = start + 3;
    if (line.size() <= end || !line.starts_with("HTTP/1.") || line[start - 1] != ' ' || line[end] > ' ') {
        return 0;
    }
    uint16_t status = 0;
    return std::from_chars(&line[start], &line[end], status).ptr == &line[end] && status >= 100 ? status : 0;
}

// What follows the first empty line, once that has arrived.
std::optional<std::string_view> after_headers(std::string_view response) {
    const size_t end = std::min(response.find("\n\r\n"), response.find("\n\n"));
    return end == std::string_view::npos ? std::nullopt
                                         : std::optional(response.substr(response.find('\n', end + 1) + 1));
}

// The data of the chunks that have arrived (RFC 9112 section 7.1).
std::string without_chunking(std::string_view body) {
    std::string data;
    size_t size = 0;
    while (body.find('\n') != std::string_view::npos &&
           std::from_chars(body.begin(), body.end(), size, 16).ec == std::errc{} && size != 0) {
        body.remove_prefix(body.find('\n') + 1);
        size = std::min(size, body.size());
        data += body.substr(0, size);
        body.remove_prefix(std::min(size + 2, body.size()));
    }
    return data;
}

bool is_chunked(std::string_view headers) {
    std::string lower(headers);
    std::ranges::transform(lower, lower.begin(), [](char c) {
        return c >= 'A' && c <= 'Z' ? static_cast<char>(c + 'a' - 'A') : c;
    });
    const size_t field = lower.find("\ntransfer-encoding:");
    return field != std::string::npos && lower.find("chunked", field) < lower.find('\n', field + 1);
}

}  // namespace

std::string describe(check_result result) {
    switch (result.what) {
        case check_kind::passed:
            break;
        case check_kind::refused:
            return "the connection was refused";
        case check_kind::unreachable:
            return "it is unreachable";
        case check_kind::timed_out:
            return "no answer within the timeout";
        case check_kind::closed:
            return "it closed the connection before its reply was complete";
        case check_kind::not_http:
            return "the reply is not HTTP";
        case check_kind::bad_status:
            return "HTTP status " + std::to_string(result.http_status);
        case check_kind::no_match:
            return "the reply lacks the expected text";
    }
    return "the check passed";
}

std::string health_request(const health_check& config, const wire::endpoint& server) {
    if (!config.http) {
        return config.send;
    }
    return "GET " + config.http->path +
           " HTTP/1.1\r\nHost: " + (config.http->host.empty() ? to_string(server) : config.http->host) +
           "\r\nUser-Agent: aceline\r\nConnection: close\r\n\r\n";
}

std::optional<check_result> health_reply::add(std::string_view bytes) {
    received_ += bytes.substr(0, most_bytes - received_.size());
    std::optional<check_result> result;
    if (config_.http) {
        result = judge_http();
    } else if (!received_.empty() && received_.find(config_.expect) != std::string::npos) {
        result = check_result{};
    }
    return !result && received_.size() == most_bytes ? give_up(check_kind::no_match) : result;
}

check_result health_reply::give_up(check_kind cause) const {
    return {received_.empty() || config_.expect.empty() ? cause : check_kind::no_match};
}

std::optional<check_result> health_reply::judge_http() const {
    constexpr std::string_view version = "HTTP/1.";
    for (std::string_view response = received_;;) {
        if (!version.starts_with(response.substr(0, version.size()))) {
            return check_result{check_kind::not_http};
        }
        if (response.find('\n') == std::string_view::npos) {
            return std::nullopt;
        }
        const uint16_t status = status_in(response);
        if (status == 0) {
            return check_result{check_kind::not_http};
        }
        // Interim responses come before the real one (RFC 9110 section 15.2).
        const bool interim = status < 200;
        const auto allows = [&](status_range range) { return range.first <= status && status <= range.last; };
        if (!interim && std::ranges::none_of(config_.http->statuses, allows)) {
            return check_result{check_kind::bad_status, status};
        }
        if (!interim && config_.expect.empty()) {
            return check_result{};
        }
        const std::optional<std::string_view> rest = after_headers(response);
        if (!rest) {
            return std::nullopt;
        }
        if (!interim) {
            const std::string body = is_chunked(response.substr(0, response.size() - rest->size()))
                                         ? without_chunking(*rest)
                                         : std::string(*rest);
            return body.find(config_.expect) != std::string::npos ? std::optional(check_result{})
                                                                  : std::nullopt;
        }
        response = *rest;
    }
}

}  // namespace aceline::service
