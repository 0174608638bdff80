#include "control/client.h"

#include <sys/socket.h>

#include <nlohmann/json.hpp>

#include "base/error.h"

namespace aceline::control {

call::call(const std::string& socket, const std::string& command, const arguments& given)
    : socket_(connect_to(socket)) {
    constexpr int timeout_seconds = 30;
    set_timeouts(socket_, timeout_seconds);
    nlohmann::json line = {{"command", command}};
    for (const auto& [name, values] : given) {
        if (values.size() > 1) {
            line[name] = values;
        } else if (!values.empty() && !values.front().empty()) {
            line[name] = values.front();
        }
    }
    if (!send_all(socket_, line.dump(-1, ' ', false, nlohmann::json::error_handler_t::replace) + '\n')) {
        throw std::runtime_error("cannot send to the appliance: " + last_error());
    }
}

void call::end() const {
    shutdown(socket_.get(), SHUT_WR);
}

std::string call::result(const std::function<void(std::string_view)>& on_part) {
    constexpr std::string_view result_start = R"({"result":)";
    while (true) {
        std::string_view part = next_line();
        if (part.starts_with(result_start) && part.ends_with('}')) {
            return std::string(part.substr(result_start.size(), part.size() - result_start.size() - 1));
        }
        if (part.starts_with(R"({"error":)")) {
            const nlohmann::json error = nlohmann::json::parse(part);
            if (error.at("status") == 2) {
                throw input_error(error.at("error").get<std::string>());
            }
            throw std::runtime_error(error.at("error").get<std::string>());
        }
        if (!on_part) {
            throw std::runtime_error("the answer is not an appliance's; is --socket right?");
        }
        on_part(part.starts_with(R"({"bytes":)") ? next_bytes(nlohmann::json::parse(part).at("bytes"))
                                                 : part);
    }
}

std::string_view call::next_line() {
    size_t end = 0;
    while ((end = received_.find('\n', consumed_)) == std::string::npos) {
        receive_more();
    }
    const std::string_view line = next_bytes(end + 1 - consumed_);
    return line.substr(0, line.size() - 1);
}

std::string_view call::next_bytes(size_t count) {
    while (received_.size() - consumed_ < count) {
        receive_more();
    }
    consumed_ += count;
    return std::string_view(received_).substr(consumed_ - count, count);
}

void call::receive_more() {
    received_.erase(0, std::exchange(consumed_, 0));
    std::array<char, 65536> bytes;
    const ssize_t count = recv(socket_.get(), bytes.data(), bytes.size(), 0);
    if (count > 0) {
        received_.append(bytes.data(), count);
    } else if (count == 0 || errno != EINTR) {
        throw std::runtime_error(count < 0 && errno == EAGAIN
                                     ? "the appliance does not answer"
                                     : "the appliance closed the connection before its answer");
    }
}

}  // namespace aceline::control
