#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <cstdio>
#include <string_view>

#include "app/command.h"
#include "base/error.h"

namespace aceline::app {
namespace {

std::vector<command_entry>& commands() {
    static std::vector<command_entry> entries;
    return entries;
}

void declare(CLI::App& parser, const option& wanted) {
    CLI::Option* added = std::visit(
        [&]<class Value>(Value* value) {
            if constexpr (std::is_same_v<Value, bool>) {
                return parser.add_flag(wanted.names, *value, wanted.help);
            } else if constexpr (std::is_same_v<Value, std::string> ||
                                 std::is_same_v<Value, std::vector<std::string>>) {
                auto* text = parser.add_option(wanted.names, *value, wanted.help);
                return value->empty() ? text : text->capture_default_str();
            } else {
                // CLI11 would wrap "-1" into an unsigned value.
                const CLI::Validator not_negative(
                    [](const std::string& text) {
                        return text.starts_with('-') ? "must not be negative" : "";
                    },
                    "");
                return parser.add_option(wanted.names, *value, wanted.help)
                    ->check(not_negative)
                    ->capture_default_str();
            }
        },
        wanted.value);
    added->required(wanted.required);
    if (!wanted.choices.empty()) {
        added->transform(CLI::IsMember(wanted.choices, CLI::ignore_case));
    }
}

int dispatch(int argc, char** argv) {
    CLI::App parser("A DPDK split-TCP proxy with Accurate ECN and a marking queue.", "aceline");
    parser.set_version_flag("--version", "aceline " ACELINE_VERSION);
    parser.require_subcommand(0, 1);
    std::ranges::sort(commands(), {},
                      [](const command_entry& entry) { return std::string_view(entry.name); });
    for (const command_entry& entry : commands()) {
        CLI::App* subcommand = parser.add_subcommand(entry.name, entry.summary);
        for (const option& wanted : entry.instance()->options()) {
            declare(*subcommand, wanted);
        }
    }
    try {
        parser.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
        return parser.exit(error) == 0 ? done : bad_input;
    }
    for (const command_entry& entry : commands()) {
        if (parser.got_subcommand(entry.name)) {
            spdlog::set_default_logger(spdlog::stderr_color_mt("aceline"));
            return entry.instance()->run();
        }
    }
    std::fputs(parser.help().c_str(), stderr);
    return bad_input;
}

}  // namespace

bool add_command(const command_entry& entry) noexcept {
    commands().push_back(entry);
    return true;
}

}  // namespace aceline::app

int main(int argc, char** argv) {
    try {
        return aceline::app::dispatch(argc, argv);
    } catch (const aceline::input_error& error) {
        std::fprintf(stderr, "%s\n", error.what());
        return aceline::app::bad_input;
    } catch (const std::exception& error) {
        std::fprintf(stderr, "aceline: %s\n", error.what());
        return aceline::app::failed;
    }
}
