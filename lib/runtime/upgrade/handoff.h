// The exec of an upgrade, and what one program leaves for the next. Releases must agree on this as they do on
// the snapshot, whose version covers it.
#pragma once

#include <sched.h>
#include <sys/types.h>

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "base/archive.h"

namespace aceline::runtime {

// How this process was started. Make it before anything changes the main thread's CPUs.
struct launch {
    launch();

    std::string program;  // the path as it was given, so that a symbolic link is followed anew
    std::vector<std::string> arguments;
    cpu_set_t cpus{};
};

struct stored_subscriber {
    uint32_t list = 0;  // 0 for the `subscribers` block, or 1 + the index of a port
    bool is_node = false;
    std::string id;  // empty for the traffic of no circuit

    void persist(archive& ar);
};

struct stored_override {
    stored_subscriber of;
    std::array<std::optional<uint64_t>, 2> bits_per_second;  // down and up
};

// The numbers are descriptors, or -1.
struct handoff {
    std::string program;
    int snapshot = -1;
    int client = -1;  // `aceline upgrade`, which waits for the outcome

    // The sockets stay open, so that clients wait and are not refused.
    int command_listener = -1;
    std::string socket_path;
    int metrics_listener = -1;
    std::string metrics_address;

    pid_t stand_in = 0;  // 0 if the snapshot is complete already
    int stand_in_channel = -1;
    std::string state_file;    // which the stand-in has locked
    std::vector<int> devices;  // to be kept open until the ports are

    // The way back.
    int former_program = -1;
    std::string former_config;  // the text of the file
    std::string failure;        // set once that way has been taken
    bool failure_is_input = false;

    std::vector<stored_override> overrides;
    int subscriber_totals = -1;

    void persist(archive& ar);
    std::vector<int> descriptors() const;
};

// Call it once, before any thread starts. It is empty unless an upgrade has started this program.
std::optional<handoff> inherit_handoff();

// Runs the program at `next.program` in this process. If that fails, it goes back.
[[noreturn]] void exec_successor(const launch& start, const handoff& next);
// Runs the former program with its former configuration. That takes the flows, and reports `cause`.
[[noreturn]] void exec_former_program(const launch& start, handoff next, const std::exception& cause);

// Those above standard error.
std::vector<int> open_descriptors();
// A file in memory, closed on exec. Throws system_error.
int make_memory_file(const char* name);

}  // namespace aceline::runtime
