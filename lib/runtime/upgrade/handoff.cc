#include "runtime/upgrade/handoff.h"

#include <fcntl.h>
#include <sys/auxv.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <fstream>
#include <system_error>

#include "base/error.h"
#include "control/socket.h"

namespace aceline::runtime {
namespace {

// It holds the number of a descriptor, from which the handoff can be read.
constexpr const char* handoff_variable = "ACELINE_UPGRADE";

std::vector<char*> pointers_to(std::vector<std::string>& words) {
    std::vector<char*> pointers;
    std::ranges::transform(words, std::back_inserter(pointers),
                           [](std::string& word) { return word.data(); });
    pointers.push_back(nullptr);
    return pointers;
}

// It only ever returns by throwing.
[[noreturn]] void exec_with(const std::string& path, const launch& start, handoff next) {
    archive ar;
    next.persist(ar);
    const control::descriptor file(make_memory_file("aceline-handoff"));
    if (!control::write_all(file, {reinterpret_cast<const char*>(ar.written().data()), ar.written().size()})
             .empty()) {
        throw std::system_error(errno, std::generic_category(), "cannot write the handoff");
    }
    // DPDK opens its devices without O_CLOEXEC.
    const std::vector<int> kept = next.descriptors();
    for (const int number : open_descriptors()) {
        fcntl(number, F_SETFD,
              number == file.get() || std::ranges::count(kept, number) != 0 ? 0 : FD_CLOEXEC);
    }
    std::vector<std::string> variables{handoff_variable + ("=" + std::to_string(file.get()))};
    for (char** variable = environ; *variable != nullptr; ++variable) {
        variables.emplace_back(*variable);
    }
    std::vector<std::string> arguments = start.arguments;
    sched_setaffinity(0, sizeof start.cpus, &start.cpus);
    execve(path.c_str(), pointers_to(arguments).data(), pointers_to(variables).data());
    throw std::system_error(errno, std::generic_category(), "cannot run " + path);
}

}  // namespace

launch::launch() {
    // NOLINTNEXTLINE(performance-no-int-to-ptr): the kernel passes the pointer as a number
    program = std::filesystem::absolute(reinterpret_cast<const char*>(getauxval(AT_EXECFN)));
    std::ifstream words("/proc/self/cmdline");
    for (std::string word; std::getline(words, word, '\0');) {
        arguments.push_back(word);
    }
    sched_getaffinity(0, sizeof cpus, &cpus);
}

void stored_subscriber::persist(archive& ar) {
    ar.field(1, list);
    ar.field(2, is_node);
    ar.field(3, id);
}

void handoff::persist(archive& ar) {
    ar.field(1, program);
    ar.field(2, snapshot, -1);
    ar.field(3, client, -1);
    ar.field(4, command_listener, -1);
    ar.field(5, socket_path);
    ar.field(6, metrics_listener, -1);
    ar.field(7, metrics_address);
    ar.field(8, stand_in);
    ar.field(9, stand_in_channel, -1);
    ar.field(10, state_file);
    ar.list(11, devices, [&](int& number) { ar.field(1, number); });
    ar.field(12, former_program, -1);
    ar.field(13, former_config);
    ar.field(14, failure);
    ar.field(15, failure_is_input);
    ar.list(16, overrides, [&](stored_override& each) {
        ar.field(1, each.of);
        ar.field(2, each.bits_per_second[0]);
        ar.field(3, each.bits_per_second[1]);
    });
    ar.field(17, subscriber_totals, -1);
}

std::vector<int> handoff::descriptors() const {
    std::vector<int> all = devices;
    all.insert(all.end(), {snapshot, client, command_listener, metrics_listener, stand_in_channel,
                           former_program, subscriber_totals});
    std::erase(all, -1);
    return all;
}

std::optional<handoff> inherit_handoff() {
    const char* number = std::getenv(handoff_variable);
    if (number == nullptr) {
        return std::nullopt;
    }
    const control::descriptor file(static_cast<int>(std::strtol(number, nullptr, 10)));
    unsetenv(handoff_variable);
    std::vector<uint8_t> stored(std::max<off_t>(lseek(file.get(), 0, SEEK_END), 0));
    if (pread(file.get(), stored.data(), stored.size(), 0) <= 0) {
        throw input_error(std::string(handoff_variable) + " is set, but only `aceline upgrade` may set it");
    }
    archive ar(stored);
    handoff inherited;
    inherited.persist(ar);
    return inherited;
}

void exec_successor(const launch& start, const handoff& next) {
    try {
        exec_with(next.program, start, next);
    } catch (const std::exception& error) {
        exec_former_program(start, next, error);
    }
}

void exec_former_program(const launch& start, handoff next, const std::exception& cause) {
    next.failure = cause.what();
    next.failure_is_input = dynamic_cast<const input_error*>(&cause) != nullptr;
    // This works even if the file has been replaced.
    const std::string path = "/proc/self/fd/" + std::to_string(next.former_program);
    exec_with(path, start, std::move(next));
}

std::vector<int> open_descriptors() {
    std::vector<int> numbers;
    for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
        if (const int number = std::stoi(entry.path().filename()); number > STDERR_FILENO) {
            numbers.push_back(number);
        }
    }
    return numbers;
}

int make_memory_file(const char* name) {
    const int number = memfd_create(name, MFD_CLOEXEC);
    if (number < 0) {
        throw std::system_error(errno, std::generic_category(), "cannot make a file in memory");
    }
    return number;
}

}  // namespace aceline::runtime
