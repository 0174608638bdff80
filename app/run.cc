#include <spdlog/spdlog.h>

#include "app/command.h"
#include "config/text.h"
#include "drivers/ethdev/hardware.h"
#include "runtime/control_plane.h"
#include "runtime/upgrade/predecessor.h"
#include "runtime/worker_threads.h"

namespace aceline::app {
namespace {

class run_command final : public command {
public:
    std::vector<option> options() override {
        return {{.names = "-c,--config", .value = &file_, .help = "The configuration file", .required = true},
                {"--stop-at-end-of-input", &stop_at_end_,
                 "With net_pcap ports: exit once their files are dealt with"}};
    }

    exit_status run() override {
        runtime::launch start;
        std::optional<runtime::handoff> inherited = runtime::inherit_handoff();
        if (!inherited) {
            serve(start, nullptr);
            return done;
        }
        runtime::predecessor former(start, std::move(*inherited));
        try {
            serve(start, &former);
        } catch (const std::exception& error) {
            former.go_back(error);
            throw;
        }
        return done;
    }

private:
    // `former` is null unless an upgrade has started this program.
    void serve(const runtime::launch& start, runtime::predecessor* former) const {
        const auto loaded = runtime::loaded_config::parse(
            file_, former != nullptr ? former->config_text(file_) : config::read_file(file_));
        const config::appliance& settings = loaded.settings;
        std::optional<runtime::end_of_input> input;
        if (stop_at_end_) {
            input.emplace(settings);
        }
        std::function<void()> wait_for_ports;
        if (former != nullptr) {
            former->review(settings);
            wait_for_ports = [former] { former->wait_for_ports(); };
        }
        runtime::control_plane plane(loaded, start, former);
        drivers::hardware hardware(settings, wait_for_ports);
        runtime::worker_threads workers(settings, hardware, plane.mailboxes(), input ? &*input : nullptr,
                                        former);
        spdlog::info("ready: workers on CPU {}", fmt::join(hardware.cpus(), ", "));
        plane.serve(hardware, workers);
        workers.stop();
    }

    std::string file_;
    bool stop_at_end_ = false;
};

const bool run_registered = register_command<run_command>("run", "Run the appliance");

}  // namespace
}  // namespace aceline::app
