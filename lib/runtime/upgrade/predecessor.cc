#include "runtime/upgrade/predecessor.h"

#include <fcntl.h>
#include <poll.h>
#include <spdlog/spdlog.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <systemd/sd-daemon.h>
#include <unistd.h>

#include <csignal>
#include <filesystem>
#include <nlohmann/json.hpp>

#include "config/text.h"
#include "runtime/handlers.h"
#include "runtime/upgrade/review.h"
#include "runtime/upgrade/subscribers.h"

namespace aceline::runtime {
namespace {

constexpr int stand_in_timeout_milliseconds = 8000;

bool has_event(int channel, short event, int milliseconds) {
    pollfd watched{.fd = channel, .events = event};
    return poll(&watched, 1, milliseconds) > 0;
}

control::descriptor copy_of_descriptor(int number) {
    return control::descriptor(fcntl(number, F_DUPFD_CLOEXEC, 0));
}

}  // namespace

predecessor::predecessor(launch& start, handoff from) : start_(start), from_(std::move(from)) {
    start.program = from_.program;
    prctl(PR_SET_NAME, std::filesystem::path(from_.program).filename().c_str());
    sd_notify(0, "WATCHDOG=1");
}

// Once there is no way back, the appliance had better run without some flows than not at all.
template <class Step>
void predecessor::attempt(Step step) const {
    try {
        step();
    } catch (const std::exception& error) {
        if (!came_back()) {
            throw;
        }
        spdlog::error("flows are lost: {}", error.what());
    }
}

std::string predecessor::config_text(const std::string& file) const {
    return came_back() ? from_.former_config : config::read_file(file);
}

pipeline::snapshot_source predecessor::source(int file) const {
    return file_source(
        file, [this] { return from_.stand_in != 0 && !has_event(from_.stand_in_channel, POLLRDHUP, 0); });
}

void predecessor::review(const config::appliance& settings) {
    header_ = pipeline::snapshot_reader(source()).header();
    pipeline::snapshot_header reviewed = header_;
    reviewed.buffers = came_back() ? 0 : header_.buffers;  // they fitted these settings a moment ago
    ports_ = review_takeover(reviewed, settings);
}

control::descriptor predecessor::listener_at(const std::string& path) const {
    return path == from_.socket_path ? copy_of_descriptor(from_.command_listener) : control::descriptor();
}

control::descriptor predecessor::listener_at(const std::optional<wire::endpoint>& where) {
    if (where && to_string(*where) == from_.metrics_address) {
        return copy_of_descriptor(from_.metrics_listener);
    }
    // The new address may overlap the old.
    const control::descriptor unwanted(std::exchange(from_.metrics_listener, -1));
    return control::descriptor();
}

void predecessor::release() {
    if (std::exchange(released_, true) || from_.stand_in == 0) {
        return;
    }
    char word = 0;
    send(from_.stand_in_channel, &word, 1, MSG_NOSIGNAL);
    if (has_event(from_.stand_in_channel, POLLIN, stand_in_timeout_milliseconds)) {
        recv(from_.stand_in_channel, &word, 1, 0);
    } else {
        kill(from_.stand_in, SIGKILL);
    }
}

void predecessor::reap_stand_in() {
    if (const pid_t child = std::exchange(from_.stand_in, 0); child != 0) {
        if (!has_event(from_.stand_in_channel, POLLRDHUP, stand_in_timeout_milliseconds)) {
            kill(child, SIGKILL);
        }
        waitpid(child, nullptr, 0);
    }
}

void predecessor::wait_for_ports() {
    release();
    reap_stand_in();
}

void predecessor::restore_overrides(pipeline::worker_group& group) const {
    runtime::restore_overrides(from_.overrides, ports_, group);
}

void predecessor::take_ports(platform& hardware) {
    sd_notify(0, "WATCHDOG=1");
    if (from_.stand_in != 0) {
        // Our ports have had a copy of every frame that the stand-in gets. Those that arrive between this
        // and its last poll are handled twice, which does less harm than losing them.
        hardware.discard_received();
        release();
    }
    attempt([&] {
        archive(pipeline::snapshot_reader(source()).next_chunk()).field(service::stored::appliance, frozen_);
    });
    totals_ = frozen_.totals.renumbered(ports_, hardware.cpus().size());
    totals_.add_nics(hardware.ports(), -1);
}

void predecessor::restore(pipeline::worker& worker, const pipeline::settings& config) {
    attempt([&] {
        const service::restored_flows own = worker.restore({source(), ports_}, config, read_clock());
        const std::lock_guard lock(mutex_);
        flows_ += own;
    });
}

void predecessor::end_pause() {
    pause_ = frozen_.fork_pause + (read_clock() - frozen_.stopped_at);
}

void predecessor::restore_subscriber_totals(pipeline::worker_group& group) const {
    try {
        if (from_.subscriber_totals >= 0) {
            restore_totals(pipeline::snapshot_reader(source(from_.subscriber_totals)), ports_, group);
        }
    } catch (const std::exception& error) {
        spdlog::warn("some subscribers' totals start again from zero: {}", error.what());
    }
}

void predecessor::conclude(const config::appliance& settings) {
    const double pause = to_seconds(pause_.value_or(0s));
    const std::string outcome = fmt::format("{} flows kept and {} lost, with a pause of {:.0f} ms",
                                            flows_.kept, flows_.lost, pause * 1e3);
    std::string reply;
    if (came_back()) {
        const std::string message =
            fmt::format("{} could not start, so the earlier program and settings are back, with {}:\n{}",
                        from_.program, outcome, from_.failure);
        spdlog::error("upgrade failed: {}", message);
        reply = error_line(message.c_str(), from_.failure_is_input ? 2 : 1);
    } else {
        spdlog::info("upgraded: {}", outcome);
        const nlohmann::ordered_json result = {{"version", ACELINE_VERSION},
                                               {"flows", flows_.kept},
                                               {"flows_lost", flows_.lost},
                                               {"pause_seconds", pause}};
        reply = R"({"result":)" + result.dump() + "}\n";
    }
    if (settings.control.socket != from_.socket_path) {
        unlink(from_.socket_path.c_str());
    }
    reap_stand_in();
    const control::descriptor client(std::exchange(from_.client, -1));
    std::ranges::for_each(from_.descriptors(), ::close);
    control::send_all(client, reply);
}

void predecessor::go_back(const std::exception& cause) const {
    if (!came_back() && !pause_) {
        exec_former_program(start_, from_, cause);
    }
}

}  // namespace aceline::runtime
