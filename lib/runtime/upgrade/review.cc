#include "runtime/upgrade/review.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstring>

#include "base/error.h"
#include "control/socket.h"
#include "runtime/clock.h"
#include "runtime/upgrade/handoff.h"

namespace aceline::runtime {
namespace {

constexpr duration most_time_to_check = 20s;
constexpr duration most_time_between_chunks = 8s;

// A flow's peers are on a wire, so a port is known by its device first, and by its name only failing that.
pipeline::port_map match_ports(const pipeline::snapshot_header& header, const config::appliance& settings) {
    pipeline::port_map map(header.ports.size());
    const auto match_by = [&](auto is_same) {
        for (size_t former = 0; former < map.size(); ++former) {
            for (uint16_t index = 0; !map[former] && index < static_cast<uint16_t>(settings.devices.size());
                 ++index) {
                if (is_same(header.ports[former], index) &&
                    std::ranges::count(map, std::optional(index)) == 0) {
                    map[former] = index;
                }
            }
        }
    };
    match_by(
        [&](const auto& port, size_t index) { return port.device == device_of(settings.devices[index]); });
    match_by(
        [&](const auto& port, size_t index) { return port.name == settings.pipeline.ports[index].name; });
    return map;
}

pid_t spawn_check(const std::string& program, const std::string& config_file, int snapshot, int output) {
    constexpr int snapshot_number = 3;
    posix_spawn_file_actions_t files;
    posix_spawn_file_actions_init(&files);
    posix_spawn_file_actions_adddup2(&files, output, STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&files, output, STDERR_FILENO);
    posix_spawn_file_actions_adddup2(&files, snapshot, snapshot_number);
    posix_spawn_file_actions_addclosefrom_np(&files, snapshot_number + 1);
    const std::string snapshot_path = fmt::format("/proc/self/fd/{}", snapshot_number);
    const std::array<const char*, 7> words{
        program.c_str(),       "check", "--config", config_file.c_str(), "--snapshot",
        snapshot_path.c_str(), nullptr};
    pid_t child = 0;
    const int error = posix_spawn(&child, program.c_str(), &files, nullptr,
                                  const_cast<char* const*>(words.data()), environ);
    posix_spawn_file_actions_destroy(&files);
    if (error != 0) {
        throw std::runtime_error(fmt::format("cannot run {}: {}", program, std::strerror(error)));
    }
    return child;
}

// Returns the status as waitpid() gives it.
int wait_for_check(pid_t child, const std::string& program) {
    int status = 0;
    for (const instant deadline = read_clock() + most_time_to_check; waitpid(child, &status, WNOHANG) == 0;) {
        if (read_clock() > deadline) {
            kill(child, SIGKILL);
            waitpid(child, &status, 0);
            throw std::runtime_error(fmt::format("{} has not finished its check in {:g} s", program,
                                                 to_seconds(most_time_to_check)));
        }
        std::this_thread::sleep_for(5ms);
    }
    return status;
}

}  // namespace

std::string device_of(const config::device_settings& port) {
    const std::string vlan = port.shared_vlan != 0 ? fmt::format(" vlan {}", port.shared_vlan) : "";
    return port.bond.empty() ? port.device + vlan : fmt::format("{}{}", fmt::join(port.bond, " "), vlan);
}

pipeline::port_map review_takeover(const pipeline::snapshot_header& header,
                                   const config::appliance& settings) {
    pipeline::port_map map = match_ports(header, settings);
    const auto& inline_mode = settings.pipeline.services.inline_mode;
    std::vector<std::string> objections;
    for (size_t i = 0; i < map.size(); ++i) {
        const pipeline::snapshot_header::port& port = header.ports[i];
        const bool stays_inline =
            inline_mode && (map[i] == inline_mode->sides[0].port || map[i] == inline_mode->sides[1].port);
        if (!map[i] && port.legs != 0) {
            objections.push_back(
                fmt::format("ports: port {} has gone, and {} connections use it", port.name, port.legs));
        } else if (port.is_inline && !stays_inline && header.split_flows != 0) {
            objections.push_back(fmt::format("inline: port {} must stay inline for its {} split flows",
                                             port.name, header.split_flows));
        }
    }
    const uint64_t buffers =
        settings.pipeline.limits.buffers * std::max<uint64_t>(settings.dpdk.workers.size(), 1);
    if (header.buffers > buffers) {
        objections.push_back(
            fmt::format("limits.buffers: the flows hold {} buffers, and the workers would have {} in all",
                        header.buffers, buffers));
    }
    if (!objections.empty()) {
        throw input_error(fmt::format("{}", fmt::join(objections, "\n")));
    }
    return map;
}

pipeline::snapshot_source file_source(int file, std::function<bool()> may_grow) {
    return [file, may_grow = std::move(may_grow)](uint64_t offset, std::span<uint8_t> into) {
        const instant deadline = read_clock() + most_time_between_chunks;
        for (bool is_complete = false; !into.empty();) {
            const ssize_t count = pread(file, into.data(), into.size(), static_cast<off_t>(offset));
            if (count > 0) {
                offset += count;
                into = into.subspan(count);
            } else if (count < 0) {
                throw std::runtime_error("cannot read the snapshot: " + control::last_error());
            } else if (is_complete || read_clock() > deadline) {
                throw damaged_archive("it ends too early");
            } else {
                is_complete = !may_grow || !may_grow();
                std::this_thread::sleep_for(100us);
            }
        }
    };
}

void ask_for_consent(const std::string& program, const std::string& config_file, int snapshot) {
    const control::descriptor output(make_memory_file("aceline-check"));
    const int status = wait_for_check(spawn_check(program, config_file, snapshot, output.get()), program);
    constexpr size_t most_bytes = 65536;
    std::string said(most_bytes, 0);
    said.resize(std::max<ssize_t>(pread(output.get(), said.data(), said.size(), 0), 0));
    said.erase(said.find_last_not_of('\n') + 1);
    if (status == 0 && said.find(consent) != std::string::npos) {
        return;
    }
    const std::string how = WIFSIGNALED(status) ? fmt::format("was ended by signal {}", WTERMSIG(status))
                            : status == 0       ? "does not know how to take over"
                                                : "refuses to take over";
    const std::string message =
        fmt::format("{} {}, so nothing has changed{}{}", program, how, said.empty() ? "" : ":\n", said);
    if (WIFEXITED(status) && WEXITSTATUS(status) == 2) {
        throw input_error(message);
    }
    throw std::runtime_error(message);
}

}  // namespace aceline::runtime
