// How a subcommand declares itself and its options. Only main.cc sees CLI11, which is slow to compile.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <variant>
#include <vector>

namespace aceline::app {

enum exit_status : int { done = 0, failed = 1, bad_input = 2 };

struct option {
    std::string names;  // "-c,--config", or a bare word for a positional argument
    std::variant<bool*, std::string*, std::vector<std::string>*, uint64_t*, std::optional<uint64_t>*, double*>
        value;  // a bool makes a flag
    std::string help;
    bool required = false;
    std::vector<std::string> choices;
};

class command {
public:
    virtual ~command() = default;
    virtual std::vector<option> options() = 0;
    // May throw: input_error exits with bad_input, anything else with failed.
    virtual exit_status run() = 0;
};

struct command_entry {
    const char* name;  // "outer inner" nests one command in another
    const char* summary;
    command* (*instance)();
};

// For reports: how the program was called, quoted for a shell, its version, and then `more`.
std::vector<std::pair<std::string, std::string>> facts_of_run(
    const std::vector<std::pair<std::string, std::string>>& more = {});

bool add_command(const command_entry& entry) noexcept;

// Each command's file ends with: const bool name_registered = register_command<name_command>("name", "...");
template <class Command>
bool register_command(const char* name, const char* summary) noexcept {
    return add_command({name, summary, []() -> command* {
                            static Command instance;
                            return &instance;
                        }});
}

}  // namespace aceline::app
