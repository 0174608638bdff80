#include <fcntl.h>
#include <fmt/format.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <nlohmann/json.hpp>

#include "app/remote.h"
#include "base/error.h"

namespace aceline::app {
namespace {

std::atomic<const control::call*> running_capture = nullptr;

// The first signal ends the capture in good order; a second one ends the process.
class end_on_signal {
public:
    explicit end_on_signal(const control::call& capture) {
        running_capture = &capture;
        struct sigaction action{};
        action.sa_flags = SA_RESETHAND | SA_RESTART;
        action.sa_handler = [](int) {
            if (const control::call* running = running_capture) {
                running->end();
            }
        };
        sigaction(SIGINT, &action, nullptr);
        sigaction(SIGTERM, &action, nullptr);
    }
    ~end_on_signal() { running_capture = nullptr; }
};

class capture_command final : public remote_command {
    std::vector<option> own_options() override {
        return {{"filter", &filter_, "Only the frames that match this pcap-filter(7) expression"},
                {"-w,--write", &file_, "The pcapng file; - is standard output"},
                {"-p,--port", &port_, "Only this port of the appliance"},
                {"--direction", &direction_, "Only: in or out"},
                {"--snaplen", &snap_length_, "Keep only this many bytes of each frame"},
                {"-n,--count", &count_, "End after this many frames"},
                {"-d,--duration", &duration_, "End after this time, such as 10s"}};
    }

    exit_status run() override {
        if (file_ == "-" && (isatty(STDOUT_FILENO) != 0 || wants_json())) {
            throw input_error(
                "give a file with -w, or pipe the capture into a program such as `tshark -r -`");
        }
        control::call capture = ask("capture", {{"filter", {fmt::format("{}", fmt::join(filter_, " "))}},
                                                {"port", {port_}},
                                                {"direction", {direction_}},
                                                {"snaplen", {snap_length_}},
                                                {"count", {count_}},
                                                {"duration", {duration_}}});
        capture.wait_without_limit();
        const end_on_signal interruptible(capture);
        const std::string result = capture.result([this](std::string_view blocks) { write(blocks); });
        const nlohmann::json totals = nlohmann::json::parse(result);
        fmt::print(stderr, "{} frames captured, {} missed\n", totals.at("frames").get<uint64_t>(),
                   totals.at("missed").get<uint64_t>());
        if (wants_json()) {
            fmt::print("{}\n", result);
        }
        return done;
    }

    // The file is made only once the appliance has agreed, so a mistyped filter overwrites nothing.
    void write(std::string_view blocks) {
        if (!output_) {
            output_ = control::descriptor(file_ == "-" ? dup(STDOUT_FILENO) : creat(file_.c_str(), 0600));
            if (!output_) {
                throw input_error("cannot write to " + file_ + ": " + control::last_error());
            }
            fmt::print(stderr, "capturing; Ctrl-C ends it\n");
        }
        if (!control::write_all(output_, blocks).empty()) {
            throw std::runtime_error("cannot write to " + file_ + ": " + control::last_error());
        }
    }

    std::vector<std::string> filter_;
    std::string file_ = "-";
    std::string port_, direction_, snap_length_, count_, duration_;
    control::descriptor output_;
};

const bool capture_registered = register_command<capture_command>(
    "capture", "Record what a running appliance sends and receives, as pcapng");

}  // namespace
}  // namespace aceline::app
