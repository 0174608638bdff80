#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <cstdio>
#include <iostream>
#include <string_view>
#include <system_error>

#include "app/command.h"
#include "base/error.h"

namespace aceline::app {
namespace {

std::vector<command_entry>& commands() {
    static std::vector<command_entry> entries;
    return entries;
}

std::string typed_command = "aceline";

std::string quoted_for_shell(std::string_view word) {
    const auto is_plain = [](unsigned char letter) {
        return std::isalnum(letter) != 0 || std::string_view("%+,-./:=@_").find(letter) != std::string::npos;
    };
    if (!word.empty() && std::ranges::all_of(word, is_plain)) {
        return std::string(word);
    }
    std::string quoted = "'";
    for (const char letter : word) {
        quoted += letter == '\'' ? "'\\''" : std::string(1, letter);
    }
    return quoted + "'";
}

// Results that did not reach their reader are a failure, whatever they said.
void flush_results() {
    if (std::fflush(stdout) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot write to standard output");
    }
    if (std::ferror(stdout) != 0 || !std::cout.flush()) {
        throw std::runtime_error("cannot write to standard output: some of the results are lost");
    }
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
    for (int i = 1; i < argc; ++i) {
        typed_command += ' ' + quoted_for_shell(argv[i]);
    }
    CLI::App parser("A DPDK split-TCP proxy with Accurate ECN and a marking queue.", "aceline");
    parser.set_version_flag("--version", "aceline " ACELINE_VERSION);
    parser.require_subcommand(0, 1);
    std::ranges::sort(commands(), {},
                      [](const command_entry& entry) { return std::string_view(entry.name); });
    std::vector<CLI::App*> parsers;
    for (const command_entry& entry : commands()) {
        const std::string name = entry.name;
        const size_t space = name.find(' ');
        CLI::App* outer = space == std::string::npos ? &parser : parser.get_subcommand(name.substr(0, space));
        CLI::App* subcommand =
            parsers.emplace_back(outer->add_subcommand(name.substr(space + 1), entry.summary));
        for (const option& wanted : entry.instance()->options()) {
            declare(*subcommand, wanted);
        }
    }
    try {
        parser.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
        return parser.exit(error) == 0 ? done : bad_input;
    }
    // From the end, since a nested command sorts after the one around it.
    for (size_t index = parsers.size(); index-- != 0;) {
        if (parsers[index]->parsed()) {
            spdlog::set_default_logger(spdlog::stderr_color_mt("aceline"));
            return commands()[index].instance()->run();
        }
    }
    std::fputs(parser.help().c_str(), stderr);
    return bad_input;
}

}  // namespace

std::vector<std::pair<std::string, std::string>> facts_of_run(
    const std::vector<std::pair<std::string, std::string>>& more) {
    std::vector<std::pair<std::string, std::string>> facts{{"Command", typed_command},
                                                           {"Version", ACELINE_VERSION}};
    facts.insert(facts.end(), more.begin(), more.end());
    return facts;
}

bool add_command(const command_entry& entry) noexcept {
    commands().push_back(entry);
    return true;
}

}  // namespace aceline::app

int main(int argc, char** argv) {
    try {
        const int status = aceline::app::dispatch(argc, argv);
        aceline::app::flush_results();
        return status;
    } catch (const aceline::input_error& error) {
        std::fprintf(stderr, "%s\n", error.what());
        return aceline::app::bad_input;
    } catch (const std::exception& error) {
        std::fprintf(stderr, "aceline: %s\n", error.what());
        return aceline::app::failed;
    }
}
