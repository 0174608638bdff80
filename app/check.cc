#include <fcntl.h>
#include <fmt/format.h>
#include <fmt/ranges.h>

#include <cstdio>
#include <nlohmann/json.hpp>
#include <sstream>

#include "app/command.h"
#include "base/error.h"
#include "config/appliance.h"
#include "config/reader.h"
#include "control/socket.h"
#include "drivers/ethdev/hardware.h"
#include "drivers/ethdev/host_review.h"
#include "runtime/upgrade/review.h"

namespace aceline::app {
namespace {

class check_command final : public command {
public:
    std::vector<option> options() override {
        return {{"-c,--config", &file_, "The configuration file"},
                {"--print", &print_, "Print the settings in effect, defaults included"},
                {"--schema", &schema_, "Print the JSON Schema of the configuration, and read no file"},
                {"--host", &host_, "Also say what would stop or slow it on this machine, and the remedies"},
                {"--setup-arguments", &setup_arguments_,
                 "Print the arguments with which setup-host prepares this machine for it"},
                {"--snapshot", &snapshot_,
                 "Also check that it could take over this snapshot; `upgrade` uses this"},
                {"--json", &json_, "Print JSON"}};
    }

    exit_status run() override {
        if (schema_) {
            std::fputs(config::appliance_schema().c_str(), stdout);
            return done;
        }
        if ((host_ ? 1 : 0) + (setup_arguments_ ? 1 : 0) + (print_ ? 1 : 0) > 1) {
            throw input_error("give only one of --host, --setup-arguments and --print");
        }
        if (file_.empty()) {
            throw input_error("--config is required");
        }
        try {
            return check();
        } catch (const input_error& mistakes) {
            if (json_) {
                print_verdict(lines_in(mistakes.what()), {});
            }
            throw;
        }
    }

private:
    exit_status check() const {
        config::document text = config::document::load(file_);
        const config::appliance settings = config::read_appliance(text);
        const std::string takeover = snapshot_.empty() ? "" : check_takeover(settings);
        const std::vector<std::string> warnings = config::warnings_about(settings);
        for (const std::string& warning : warnings) {
            std::fprintf(stderr, "%s: warning: %s\n", file_.c_str(), warning.c_str());
        }
        if (setup_arguments_) {
            fmt::print("{}\n", fmt::join(drivers::setup_arguments(settings, drivers::sysfs()), " "));
        } else if (host_) {
            return check_host(settings, warnings);
        } else if (print_) {
            std::fputs((json_ ? to_json(text.keys()) : to_yaml(text.keys())).c_str(), stdout);
        } else if (json_) {
            print_verdict({}, warnings);
        } else {
            std::printf("%s: valid%s\n", file_.c_str(), takeover.c_str());
        }
        return done;
    }

    exit_status check_host(const config::appliance& settings,
                           const std::vector<std::string>& warnings) const {
        const std::vector<drivers::host_finding> found = drivers::review_host(settings, drivers::sysfs());
        const bool ready = std::ranges::none_of(found, &drivers::host_finding::stops);
        auto listed = nlohmann::ordered_json::array();
        for (const drivers::host_finding& one : found) {
            const char* effect = one.stops ? "stops" : "slows";
            listed.push_back({{"effect", effect}, {"subject", one.subject}, {"text", one.text}});
            if (!json_) {
                fmt::print("{}  {}: {}\n", effect, one.subject, one.text);
            }
        }
        if (json_) {
            print_verdict({}, warnings, {{"host", {{"ready", ready}, {"findings", listed}}}});
        } else {
            fmt::print("{}: valid, and this machine is {}\n", file_,
                       ready ? "ready for it" : "not ready for it");
        }
        return ready ? done : failed;
    }

    std::string check_takeover(const config::appliance& settings) const {
        const control::descriptor file(open(snapshot_.c_str(), O_RDONLY | O_CLOEXEC));
        if (!file) {
            throw input_error(snapshot_ + ": " + control::last_error());
        }
        try {
            const pipeline::snapshot_header header =
                pipeline::snapshot_reader(runtime::file_source(file.get())).header();
            runtime::review_takeover(header, settings);
            drivers::hardware::check(settings);
            return ", and " + std::string(runtime::consent) + " " + std::to_string(header.flows) + " flows";
        } catch (const damaged_archive& damage) {
            throw input_error(snapshot_ + ": " + damage.what());
        }
    }

    static std::vector<std::string> lines_in(const std::string& text) {
        std::vector<std::string> lines;
        std::istringstream stream(text);
        for (std::string line; std::getline(stream, line);) {
            lines.push_back(line);
        }
        return lines;
    }

    static void print_verdict(const std::vector<std::string>& errors,
                              const std::vector<std::string>& warnings,
                              const nlohmann::ordered_json& more = nlohmann::ordered_json::object()) {
        nlohmann::ordered_json verdict = {
            {"valid", errors.empty()}, {"errors", errors}, {"warnings", warnings}};
        verdict.update(more);
        std::puts(verdict.dump(2, ' ', false, nlohmann::json::error_handler_t::replace).c_str());
    }

    std::string file_;
    std::string snapshot_;
    bool host_ = false;
    bool setup_arguments_ = false;
    bool print_ = false;
    bool schema_ = false;
    bool json_ = false;
};

const bool check_registered =
    register_command<check_command>("check", "Validate a configuration, without privileges or devices");

}  // namespace
}  // namespace aceline::app
