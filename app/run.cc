#include <spdlog/spdlog.h>

#include "app/command.h"
#include "drivers/ethdev/hardware.h"
#include "runtime/control_plane.h"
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
        const config::appliance settings = config::load_appliance(file_);
        std::optional<runtime::end_of_input> input;
        if (stop_at_end_) {
            input.emplace(settings);
        }
        runtime::control_plane plane(file_, settings);
        drivers::hardware hardware(settings);
        runtime::worker_threads workers(settings, hardware, plane.mailboxes(), input ? &*input : nullptr);
        spdlog::info("ready: workers on CPU {}", fmt::join(hardware.cpus(), ", "));
        plane.serve(hardware, workers);
        workers.stop();
        return done;
    }

private:
    std::string file_;
    bool stop_at_end_ = false;
};

const bool run_registered = register_command<run_command>("run", "Run the appliance");

}  // namespace
}  // namespace aceline::app
