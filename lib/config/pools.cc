#include "config/pools.h"

#include <algorithm>
#include <sstream>

#include "config/mistakes.h"
#include "service/health_reply.h"

namespace aceline::config {
namespace {

constexpr uint16_t largest_weight = 1000;

service::pool_server parse_pool_server(std::string_view text) {
    std::istringstream words{std::string(text)};
    std::string word;
    words >> word;
    service::pool_server server = value::endpoint().parse(word);
    while (words >> word) {
        constexpr std::string_view weight = "weight=";
        if (lower_case(word) == "backup") {
            server.backup = true;
        } else if (lower_case(word).starts_with(weight)) {
            try {
                server.weight = value::integer<uint16_t>(0, largest_weight).parse(word.substr(weight.size()));
            } catch (const bad_value& wrong) {
                throw bad_value(std::string("weight: ") + wrong.what());
            }
        } else {
            throw bad_value(quoted_text(word) +
                            " is not known; a server may be followed by weight=N and backup");
        }
    }
    return server;
}

value_type<service::status_range> status_range_type() {
    const auto parse = [code = value::integer<uint16_t>(200, 599)](std::string_view text) {
        std::string range(text);
        std::erase(range, ' ');
        const size_t dash = range.find('-', 1);
        const uint16_t first = code.parse(range.substr(0, dash));
        const uint16_t last = dash == std::string::npos ? first : code.parse(range.substr(dash + 1));
        if (last < first) {
            throw bad_value(quoted_text(text) + " ends before it begins");
        }
        return service::status_range{first, last};
    };
    const auto print = [](const service::status_range& range) {
        return std::to_string(range.first) +
               (range.last == range.first ? "" : '-' + std::to_string(range.last));
    };
    return {parse, print, {.name = "status range", .pattern = R"(\d+( *- *\d+)?)", .takes_numbers = true}};
}

// Text that goes into a request line or a header as it is.
value_type<std::string> http_token_type() {
    return value::text().checked([](const std::string& text) {
        if (text.empty() || text.size() > 2048 ||
            std::ranges::any_of(text, [](unsigned char c) { return c <= ' ' || c >= 0x7f; })) {
            throw bad_value(quoted_text(text) +
                            " must be 1 to 2048 ASCII characters without spaces; write others as %XX");
        }
    });
}

value_type<std::string> message_type() {
    value_type<std::string> type = value::text().checked([](const std::string& text) {
        if (text.empty() || text.size() > service::health_reply::most_bytes) {
            throw bad_value("must have 1 to 16384 bytes");
        }
    });
    type.form.verbatim = true;
    return type;
}

std::optional<service::http_check> read_http_check(const block& keys) {
    std::optional<std::string> path;
    keys.read("http", path, http_token_type().checked([](const std::string& text) {
        if (!text.starts_with('/')) {
            throw bad_value(quoted_text(text) + " is not a path, such as /healthz");
        }
    }),
              "Send an HTTP GET for this path, and judge the status of the response.");
    if (!keys.has("http")) {
        keys.refuse("host", "applies only to a check with `http`");
        keys.refuse("status", "applies only to a check with `http`");
        return std::nullopt;
    }
    service::http_check check{.path = path.value_or("/")};
    std::optional<std::string> host;
    keys.read("host", host, http_token_type(), "The Host header. Unless set, the server's address and port.");
    check.host = host.value_or("");
    keys.read("status", check.statuses, status_range_type(),
              "The HTTP statuses that pass, or ranges of them.");
    if (keys.has("status") && !keys.describing()) {
        keys.require("status");
    }
    return check;
}

}  // namespace

value_type<service::pool_server> pool_server_type() {
    const auto print = [](const service::pool_server& server) {
        return to_string(server) + (server.weight == 1 ? "" : " weight=" + std::to_string(server.weight)) +
               (server.backup ? " backup" : "");
    };
    value_form form = value::endpoint().form;
    form.name = "server";
    form.pattern += R"(( +(backup|weight=\d+))*)";
    return {parse_pool_server, print, form};
}

service::health_check read_health_check(const block& keys) {
    service::health_check check;
    keys.read("interval", check.interval, value::time(10ms, 24h), "Between checks.");
    keys.read("timeout", check.timeout, value::time(1ms, 1h), "For one check.");
    keys.read("rise", check.rise, value::integer<uint32_t>(1, 1000),
              "Successes in a row that bring a server back.");
    keys.read("fall", check.fall, value::integer<uint32_t>(1, 1000), "Failures in a row that take it out.");
    keys.read("port", check.port, value::integer<uint16_t>(1),
              "The TCP port to check. Unless set, the server's own.");
    check.http = read_http_check(keys);
    std::optional<std::string> send;
    std::optional<std::string> expect;
    keys.read("send", send, message_type(),
              "Send this text, for a protocol other than HTTP, and wait for a reply.");
    keys.read("expect", expect, message_type(),
              "Text that the reply must contain. With `http`, its body must.");
    if (check.http && send) {
        keys.complain("send", "does not go with `http`, which makes its own request");
    }
    check.send = send.value_or("");
    check.expect = expect.value_or("");
    return check;
}

}  // namespace aceline::config
