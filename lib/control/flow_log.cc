#include "control/flow_log.h"

#include <fcntl.h>
#include <fmt/chrono.h>
#include <spdlog/spdlog.h>
#include <sys/stat.h>
#include <unistd.h>

#include <climits>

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

bool ends_within_line(const std::string& path) {
    const descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK));
    char last = '\n';
    return lseek(file.get(), -1, SEEK_END) >= 0 && read(file.get(), &last, 1) == 1 && last != '\n';
}

bool is_regular(const descriptor& file) {
    struct stat about{};
    return fstat(file.get(), &about) == 0 && S_ISREG(about.st_mode);
}

// Returns the lines that were not written, and leaves no part of one behind. A pipe takes up to PIPE_BUF
// bytes whole or not at all. A file on a full disk takes a part, which is cut off again.
std::string_view write_lines(const descriptor& file, std::string_view lines) {
    const bool regular = is_regular(file);
    while (!lines.empty()) {
        const size_t last = lines.rfind('\n', regular ? std::string_view::npos : PIPE_BUF - 1);
        const std::string_view some = lines.substr(0, std::max(last + 1, lines.find('\n') + 1));
        const std::string_view written = some.substr(0, some.size() - write_all(file, some).size());
        const size_t whole = written.rfind('\n') + 1;
        lines.remove_prefix(whole);
        if (whole == some.size()) {
            continue;
        }
        spdlog::warn("flow log: cannot write: {}", last_error());
        const auto torn = static_cast<off_t>(written.size() - whole);
        if (regular && torn != 0 && ftruncate(file.get(), lseek(file.get(), 0, SEEK_CUR) - torn) != 0) {
            spdlog::warn("flow log: cannot remove an unfinished line: {}", last_error());
        }
        break;
    }
    return lines;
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
        write_buffered();
    } catch (const std::exception& error) {
        spdlog::error("the last lines of the flow log are lost: {}", error.what());
    }
}

void flow_log::write_buffered() {
    for (const closed_flows& buffer : buffers_) {
        write(buffer);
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

void flow_log::end_last_line(const descriptor& file, const std::string& path) {
    if (is_regular(file) && ends_within_line(path)) {
        write_all(file, "\n");
    }
}

std::function<void(size_t, pipeline::worker&, instant)> flow_log::observation(bool on) {
    // The memory is allocated here, so that the workers need not.
    const auto spare = std::make_shared<std::vector<std::vector<service::flow_report>>>(buffers_.size());
    for (std::vector<service::flow_report>& room : *spare) {
        room.reserve(on ? flows_per_worker : 0);
    }
    return [this, on, spare](size_t index, pipeline::worker& worker, instant) {
        if (buffers_[index].closed.capacity() == 0) {
            buffers_[index].closed.swap((*spare)[index]);
        }
        worker.observe_flows(on ? &buffers_[index] : nullptr);
    };
}

void flow_log::observe_from_start(bool on) {
    const auto observe = observation(on);
    for (size_t index = 0; index < workers_.size(); ++index) {
        workers_[index].post(std::bind_front(observe, index));
    }
}

void flow_log::write_to(descriptor file) {
    const bool on = static_cast<bool>(file);
    if (on) {
        const std::lock_guard lock(file_mutex_);
        file_ = std::make_shared<descriptor>(std::move(file));
    }
    workers_.run_on_all(observation(on));
    if (on && !collector_.joinable()) {
        collector_ = std::jthread([this](const std::stop_token& stop) { collect(stop); });
    }
}

void flow_log::collect(const std::stop_token& stop) {
    std::shared_ptr<closed_flows> taken;
    while (!stop.stop_requested()) {
        std::this_thread::sleep_for(collection_interval);
        for (size_t index = 0; index < buffers_.size(); ++index) {
            try {
                taken = taken ? taken : std::make_shared<closed_flows>();
                taken->closed.clear();
                taken->closed.reserve(flows_per_worker);
                taken->lost = 0;
                workers_.run_on(index, [&buffer = buffers_[index], taken](pipeline::worker&, instant) {
                    std::swap(buffer, *taken);
                });
                write(*taken);
            } catch (const std::exception& error) {
                spdlog::warn("flow log: {}", error.what());
                taken = nullptr;  // the job may still run, and swap it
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
    lost_ += std::ranges::count(file ? write_lines(*file, lines) : lines, '\n');
}

}  // namespace aceline::control
