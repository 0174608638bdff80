#include <spdlog/spdlog.h>

#include "app/command.h"
#include "control/plane.h"
#include "drivers/ethdev/worker_threads.h"
#include "drivers/pcap/end_of_input.h"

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
        std::optional<drivers::end_of_input> input;
        if (stop_at_end_) {
            input.emplace(settings);
        }
        control::plane plane(file_, settings);
        drivers::hardware hardware(settings);
        drivers::worker_threads workers(settings, hardware, [&](drivers::worker_loop& loop) {
            control::mailbox& mailbox = plane.mailbox_of(loop.index());
            loop.run([&](instant now, size_t handled) {
                mailbox.after_poll(loop.worker(), now, handled);
                if (input && input->after_poll(loop.index(), loop.worker(), now, handled)) [[unlikely]] {
                    hardware.ask_to_stop();
                }
            });
            loop.close_down();
        });
        spdlog::info("ready: workers on CPU {}", fmt::join(hardware.cpus(), ", "));
        plane.serve(hardware);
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
