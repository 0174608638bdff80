// What a health check sends, and how its reply is judged.
#pragma once

#include <optional>
#include <string>

#include "service/settings.h"

namespace aceline::service {

struct alignas(4) check_result {
    enum class kind : uint16_t {
        passed,
        refused,
        unreachable,
        timed_out,
        closed,
        not_http,
        bad_status,
        no_match
    };

    kind what = kind::passed;
    uint16_t http_status = 0;

    bool passed() const { return what == kind::passed; }
};

// For the log, such as "HTTP status 503".
std::string describe(check_result result);

std::string health_request(const health_check& config, const wire::endpoint& server);

class health_reply {
public:
    // No more of a reply is read.
    static constexpr size_t most_bytes = 16384;

    explicit health_reply(const health_check& config) : config_(config) {}

    // Returns the result as soon as the reply decides it.
    std::optional<check_result> add(std::string_view bytes);
    // The result if the server has closed, or the time is over, before add() gave one.
    check_result give_up(check_result::kind cause) const;

private:
    std::optional<check_result> judge_http() const;

    const health_check& config_;
    std::string received_;
};

}  // namespace aceline::service
