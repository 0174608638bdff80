#include <fmt/core.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <filesystem>
#include <fstream>
#include <iostream>
#include <random>

#include "app/analyze/analyzer.h"
#include "app/analyze/output.h"
#include "app/command.h"
#include "base/error.h"
#include "drivers/pcap/capture_file.h"

namespace aceline::app {
namespace {

// A line on standard error that a terminal overwrites, and that a log gets now and then.
class progress_line {
public:
    explicit progress_line(bool wanted)
        : terminal_(isatty(STDERR_FILENO) != 0),
          enabled_(wanted || terminal_),
          due_(wanted ? clock::now() : clock::now() + interval()) {}

    void update(uint64_t frames, std::optional<double> share) {
        if (!enabled_ || clock::now() < due_) {
            return;
        }
        due_ = clock::now() + interval();
        std::cerr << fmt::format("{}{} frames{}", share ? fmt::format("{:.0f}%, ", *share * 100) : "", frames,
                                 terminal_ ? "\r" : "\n");
        showing_ = terminal_;
    }
    void clear() {
        if (std::exchange(showing_, false)) {
            std::cerr << "\033[K";
        }
    }

private:
    using clock = std::chrono::steady_clock;
    duration interval() const { return terminal_ ? 250ms : 2s; }

    bool terminal_;
    bool enabled_;
    clock::time_point due_;
    bool showing_ = false;
};

class all_outputs final : public analyze::result_sink {
public:
    explicit all_outputs(progress_line& progress) : progress_(progress) {}

    void include(std::unique_ptr<result_sink> output) { outputs_.push_back(std::move(output)); }
    void add(const analyze::connection_result& connection) override {
        progress_.clear();
        for (const auto& output : outputs_) {
            output->add(connection);
        }
    }
    void finish(const analyze::capture_summary& summary) override {
        progress_.clear();
        for (const auto& output : outputs_) {
            output->finish(summary);
        }
    }

private:
    progress_line& progress_;
    std::vector<std::unique_ptr<result_sink>> outputs_;
};

class analyze_command final : public command {
public:
    std::vector<option> options() override {
        return {
            {"capture", &paths_,
             "pcap or pcapng files, read in this order as one; may be gzip, zstd or lz4; - is standard input",
             true},
            {"--json", &json_, "Print JSON instead of a table"},
            {"--html", &html_path_, "Also write a page with timelines to this file"},
            {"--feedback",
             &feedback_,
             "How to read connections that negotiate AccECN",
             false,
             {"accecn", "accecn-2014"}},
            {"--progress", &progress_, "Show progress even if standard error is not a terminal"}};
    }

    exit_status run() override {
        std::error_code ignored;
        for (const std::string& path : paths_) {
            if (std::filesystem::equivalent(path, html_path_, ignored)) {
                throw input_error(fmt::format("--html would overwrite the capture {}", path));
            }
        }
        path_ = paths_.front();
        try {
            return audit();
        } catch (const input_error& error) {
            throw input_error(fmt::format("cannot analyze {}: {}", name(), error.what()));
        } catch (const std::bad_alloc&) {
            // Exit status 1 would say that there is a violation.
            throw input_error(
                fmt::format("cannot analyze {}: out of memory; split it with `editcap -c`", name()));
        }
    }

private:
    std::string name() const { return path_ == "-" ? "standard input" : path_; }

    exit_status audit() {
        std::optional<drivers::capture_file> file(std::in_place, path_);
        drivers::capture_reader capture(*file);
        progress_line progress(progress_);
        std::ofstream page;
        all_outputs outputs(progress);
        outputs.include(json_ ? analyze::make_json_output(std::cout) : analyze::make_table_output(std::cout));
        if (!html_path_.empty()) {
            page.open(html_path_);
            if (!page) {
                throw input_error(
                    fmt::format("cannot write {}: {}", html_path_, std::generic_category().message(errno)));
            }
            outputs.include(analyze::make_html_output(page, name(), facts_of_run()));
        }
        std::random_device entropy;
        analyze::analyzer auditor({.accecn_2014 = feedback_ == "accecn-2014", .timelines = page.is_open()},
                                  outputs, secret{{entropy(), entropy()}});
        bool cut_short = false;
        try {
            for (size_t next = 1;; ++next) {
                auditor.read(capture, [&] { progress.update(capture.frames(), file->progress()); });
                cut_short = cut_short || file->cut_short();
                if (next == paths_.size()) {
                    break;
                }
                path_ = paths_[next];
                capture.continue_with(file.emplace(path_));
            }
        } catch (const input_error&) {
            if (capture.frames() != 0) {
                auditor.finish(capture, true);
            }
            throw;
        }
        const analyze::capture_summary& summary = auditor.finish(capture, capture.cut_short() || cut_short);
        warn_about(summary);
        if (!std::cout.flush() || (page.is_open() && !page.flush())) {
            throw std::system_error(errno, std::generic_category(), "cannot write the results");
        }
        return summary.violations == 0 ? done : failed;
    }

    void warn_about(const analyze::capture_summary& summary) const {
        using analyze::frame_kind;
        if (summary.cut_short) {
            std::cerr << fmt::format(
                "warning: {} is cut short (truncated) after frame {}; the results cover what came before\n",
                paths_.size() == 1 ? name() : "one of the files", summary.frames);
        }
        for (const frame_kind kind :
             {frame_kind::fragments, frame_kind::too_short, frame_kind::malformed, frame_kind::unopened}) {
            if (summary.kinds[kind] != 0) {
                std::cerr << fmt::format("warning: skipped {} {}\n", summary.kinds[kind],
                                         descriptions_of(kind)[static_cast<size_t>(kind)].help);
            }
        }
    }

    std::vector<std::string> paths_;
    std::string path_;  // the one being read
    std::string html_path_;
    std::string feedback_ = "accecn";
    bool json_ = false;
    bool progress_ = false;
};

const bool analyze_registered =
    register_command<analyze_command>("analyze", "Audit the ECN behaviour of the connections in a capture");

}  // namespace
}  // namespace aceline::app
