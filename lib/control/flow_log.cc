#include "control/flow_log.h"

#include <fcntl.h>
#include <fmt/chrono.h>
#include <spdlog/spdlog.h>

#include "control/flows.h"
#include "pipeline/worker.h"

namespace aceline::control {
namespace {

constexpr auto collection_interval = 50ms;
constexpr size_t flows_per_worker = 16384;

std::string time_of_day() {
    const auto now = std::chrono::system_clock::now();
    return fmt::format("{:%FT%T}.{:03}Z", fmt::gmtime(std::chrono::system_clock::to_time_t(now)),
                       now.time_since_epoch() / 1ms % 1000);
}

}  // namespace

void flow_log::closed_flows::on_flow_closed(const service::flow_report& flow) {
    if (closed.size() < closed.capacity()) {
        closed.push_back(flow);
    } else {
        ++lost;
    }
}

flow_log::~flow_log() {
    stop_collecting();
    try {
        for (const closed_flows& buffer : buffers_) {
            write(buffer);
        }
    } catch (const std::exception& error) {
        spdlog::error("the last lines of the flow log are lost: {}", error.what());
    }
}

descriptor flow_log::open_file(const std::string& path) {
    if (path.empty()) {
        return descriptor();
    }
    descriptor file(open(path.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0640));
    if (!file) {
        throw std::runtime_error("control.flow_log: cannot write to " + path + ": " + last_error());
    }
    return file;
}

void flow_log::write_to(descriptor file) {
    const bool on = static_cast<bool>(file);
    if (on) {
        const std::lock_guard lock(file_mutex_);
        file_ = std::make_shared<descriptor>(std::move(file));
    }
    workers_.run_on_all([this, on](size_t index, pipeline::worker& worker, instant) {
        buffers_[index].closed.reserve(on ? flows_per_worker : 0);
        worker.observe_flows(on ? &buffers_[index] : nullptr);
    });
    if (on && !collector_.joinable()) {
        collector_ = std::jthread([this](const std::stop_token& stop) { collect(stop); });
    }
}

void flow_log::collect(const std::stop_token& stop) {
    auto taken = std::make_shared<closed_flows>();
    while (!stop.stop_requested()) {
        std::this_thread::sleep_for(collection_interval);
        for (size_t index = 0; index < buffers_.size(); ++index) {
            taken->closed.clear();
            taken->closed.reserve(flows_per_worker);
            taken->lost = 0;
            try {
                workers_.run_on(index, [&buffer = buffers_[index], taken](pipeline::worker&, instant) {
                    std::swap(buffer, *taken);
                });
                write(*taken);
            } catch (const std::runtime_error& error) {
                spdlog::warn("flow log: {}", error.what());
                taken = std::make_shared<closed_flows>();
            }
        }
    }
}

void flow_log::write(const closed_flows& buffer) {
    lost_ += buffer.lost;
    if (buffer.closed.empty()) {
        return;
    }
    const std::string closed_at = time_of_day();
    std::string lines;
    for (const service::flow_report& flow : buffer.closed) {
        append_json(flow, lines, closed_at);
    }
    std::unique_lock lock(file_mutex_);
    const std::shared_ptr<descriptor> file = file_;
    lock.unlock();
    if (const std::string_view rest = write_all(*file, lines); !rest.empty()) {
        spdlog::warn("flow log: cannot write: {}", last_error());
        lost_ += std::ranges::count(rest, '\n');
    }
}

}  // namespace aceline::control
