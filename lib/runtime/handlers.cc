#include "runtime/handlers.h"

#include <fmt/core.h>

#include <nlohmann/json.hpp>

#include "base/error.h"
#include "control/flows.h"

namespace aceline::runtime {
namespace {

// Each returns the result, as JSON.
struct command_runner {
    std::string operator()(const control::stats_request& /*asked*/) const {
        return control::to_json(target.appliance.collect_statistics());
    }

    std::string operator()(const control::flows_request& asked) const {
        control::flow_selection selection(
            asked, [this](std::string_view lines) { client.send(lines); },
            target.appliance.subscriber_lists());
        control::list_flows(target.workers, selection);
        return "{}";
    }

    std::string operator()(const control::subscribers_request& asked) const {
        const control::subscriber_lists lists = target.appliance.subscriber_lists();
        std::vector<subscribers::address_report> busiest;
        if (!lists.empty() && asked.name.id.empty() && target.appliance.workers_answer()) {
            for (const auto& seen : target.workers.ask_all(
                     [](size_t, pipeline::worker& worker) { return worker.busiest_others(); })) {
                busiest.insert(busiest.end(), seen.begin(), seen.end());
            }
        }
        return control::list_subscribers(lists, asked, std::move(busiest), read_clock,
                                         [this](std::string_view lines) { client.send(lines); });
    }

    std::string operator()(const control::rate_request& asked) const {
        client.send(target.appliance.override_rates(asked));
        return "{}";
    }

    std::string operator()(const control::reload_request& /*asked*/) const {
        return fmt::format(R"({{"changed":{}}})", target.appliance.reload(target.prepare_reload));
    }

    std::string operator()(const control::upgrade_request& /*asked*/) const {
        client.keep();
        target.upgrades.upgrade(client.socket_number());
    }

    std::string operator()(const control::drain_request& asked) const {
        const size_t flows = target.appliance.flow_count();
        target.appliance.begin_drain(asked.timeout);
        if (!asked.wait) {
            return fmt::format(R"({{"flows":{}}})", flows);
        }
        client.keep();
        const pipeline::shutdown_progress outcome = target.appliance.wait_for_finish();
        nlohmann::ordered_json result = {{"flows", flows}, {"flows_reset", outcome.flows_reset}};
        if (outcome.flows_not_reset != 0) {
            result["flows_not_reset"] = outcome.flows_not_reset;
        }
        return result.dump();
    }

    std::string operator()(const control::capture_request& asked) const {
        client.keep();
        const auto send_bytes = [this](std::string_view bytes) {
            client.send(fmt::format("{{\"bytes\":{}}}\n", bytes.size()));
            client.send(bytes);
        };
        const control::capture_totals totals = target.captures.run(
            asked, target.appliance.port_names(),
            {send_bytes, std::bind_front(&control::client_connection::ends_within, &client)});
        return fmt::format(R"({{"frames":{},"missed":{}}})", totals.frames, totals.missed);
    }

    const command_target& target;
    const control::client_connection& client;
};

struct http_reply {
    std::string_view status;
    std::string body;
};

constexpr std::string_view unavailable = "503 Service Unavailable";

http_reply reply_to(supervisor& appliance, const control::http_request& asked) {
    if (asked.method.empty()) {
        return {"400 Bad Request", "this is an HTTP server\n"};
    }
    if (asked.method != "GET" && asked.method != "HEAD") {
        return {"405 Method Not Allowed", "only GET and HEAD are served\n"};
    }
    if (asked.path == "/metrics") {
        return {"200 OK", *appliance.metrics()};
    }
    if (asked.path != "/healthz") {
        return {"404 Not Found", "there are /metrics and /healthz\n"};
    }
    constexpr std::string_view key = "service=";
    const auto problem =
        appliance.health_problem(asked.query.starts_with(key) ? asked.query.substr(key.size()) : "");
    return problem ? http_reply{unavailable, *problem + '\n'} : http_reply{"200 OK", "ok\n"};
}

std::string as_response(const http_reply& reply, bool with_body) {
    return fmt::format(
        "HTTP/1.1 {}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n"
        "Content-Length: {}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{}",
        reply.status, reply.body.size(), with_body ? reply.body : "");
}

void answer_command(const command_target& target, std::string_view received,
                    const control::client_connection& client) {
    try {
        const control::request asked = control::parse_request(received, target.appliance.port_names());
        client.send(R"({"result":)" + std::visit(command_runner{target, client}, asked) + "}\n");
    } catch (const input_error& error) {
        client.send(error_line(error.what(), 2));
    } catch (const std::runtime_error& error) {
        client.send(error_line(error.what(), 1));
    }
}

void answer_http(supervisor& appliance, std::string_view received, const control::client_connection& client) {
    const control::http_request asked = control::parse_http_request(received);
    http_reply reply;
    try {
        reply = reply_to(appliance, asked);
    } catch (const std::runtime_error& error) {
        reply = {unavailable, std::string(error.what()) + '\n'};
    }
    client.send(as_response(reply, asked.method != "HEAD"));
}

}  // namespace

std::string error_line(const char* message, int status) {
    const nlohmann::ordered_json error = {{"error", message}, {"status", status}};
    return error.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace) + '\n';
}

control::server::protocol command_protocol(const command_target& target) {
    return {.is_complete = control::is_complete_request,
            .answer = std::bind_front(answer_command, std::cref(target)),
            .busy_reply = error_line("the appliance is busy with too many clients; try again", 1)};
}

control::server::protocol http_protocol(supervisor& appliance) {
    return {.is_complete = control::is_complete_http_request,
            .answer = std::bind_front(answer_http, std::ref(appliance)),
            .busy_reply = as_response({unavailable, "too many scrapers\n"}, true),
            .is_immediate =
                [](std::string_view received) {
                    return control::parse_http_request(received).path != "/metrics";
                },
            .send_timeout_seconds = 10};
}

}  // namespace aceline::runtime
