// `aceline run -c FILE` and nothing else. Without the tools and the command-line parser, a build under
// ThreadSanitizer takes half the time.
#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>

#include "app/command.h"

namespace {

aceline::app::command* (*make_run_command)() = nullptr;

}  // namespace

bool aceline::app::add_command(const command_entry& entry) noexcept {
    make_run_command = entry.instance;
    return true;
}

int main(int argc, char** argv) {
    try {
        spdlog::set_default_logger(spdlog::stderr_logger_mt("aceline"));
        aceline::app::command* run = make_run_command();
        *std::get<std::string*>(run->options().front().value) = argv[argc - 1];
        return run->run();
    } catch (const std::exception& error) {
        std::fprintf(stderr, "%s\n", error.what());
        return aceline::app::failed;
    }
}
