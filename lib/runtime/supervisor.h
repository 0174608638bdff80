// The state of a running appliance, and what can be done to it. Any control thread may call it.
#pragma once

#include <condition_variable>

#include "control/flow_log.h"
#include "control/statistics.h"
#include "control/worker_set.h"
#include "runtime/platform.h"
#include "runtime/upgrade/totals.h"
#include "runtime/worker_threads.h"

namespace aceline::runtime {

// A configuration, and where it came from.
struct loaded_config {
    // Throws input_error.
    static loaded_config parse(std::string file, std::string text);

    std::string file;
    std::string text;
    config::appliance settings;
};

class supervisor {
public:
    supervisor(loaded_config first, earlier_totals earlier, control::worker_set& workers,
               const worker_threads& threads, platform& hardware, const control::flow_log& log);

    std::shared_ptr<const config::appliance> settings() const;
    std::vector<std::string> port_names() const;
    control::statistics collect_statistics();
    // Prometheus's text. Scrapers that ask together share one collection.
    std::shared_ptr<const std::string> metrics();
    // Why /healthz fails, or nothing if it passes. With `service`, one of its servers must be up as well. It
    // waits for no worker and no device.
    std::optional<std::string> health_problem(std::string_view service = {}) const;

    control::subscriber_lists subscriber_lists() const;
    // Returns a line of JSON for each circuit or node that it has changed. It does not wait for a reload to
    // read its files. Throws input_error.
    std::string override_rates(const control::rate_request& asked);

    // Called before the workers get new settings; if it throws, the reload is refused.
    using preparation = std::function<void(const config::control_settings&)>;
    // Returns whether anything differed. Throws input_error, having changed nothing, if the file is refused.
    bool reload(const preparation& prepare);

    // A later call may shorten the time, never lengthen it.
    void begin_drain(duration limit);
    size_t flow_count();
    // Waits for finish(), and returns what became of the flows that were left.
    pipeline::shutdown_progress wait_for_finish();

    // For an upgrade. begin_upgrade() throws if there can be none now, and its lock keeps out reloads and
    // drains.
    std::unique_lock<std::mutex> begin_upgrade();
    void count_upgrade(bool succeeded) { ++(succeeded ? upgrades_ : failed_upgrades_); }
    std::unique_lock<std::mutex> lock_hardware() { return std::unique_lock(hardware_mutex_); }
    std::unique_lock<std::mutex> lock_overrides() { return std::unique_lock(override_mutex_); }
    const std::string& config_file() const { return file_; }
    // Of the settings in effect.
    std::string config_text() const;
    // Without this program's share of the NICs' counters and of the workers' load.
    earlier_totals totals_so_far() const;

    // These two are for the main thread. tick() returns false when the appliance is to stop.
    bool tick();
    // Resets every flow, and returns once the ends have been told. The workers go on polling.
    void finish();
    bool workers_answer() const { return workers_answer_; }

private:
    using clock = std::chrono::steady_clock;

    bool apply_file(const preparation& prepare);
    void reconfigure_workers(const std::shared_ptr<const config::appliance>& wanted);
    std::vector<counter_sample> own_counters() const;
    void log_server_changes() const;
    uint32_t ports_down() const;  // a bit for each
    bool has_drained();
    pipeline::shutdown_progress reset_flows();
    bool is_draining() const { return drain_deadline_.load() != clock::time_point::max(); }

    const std::string file_;
    control::worker_set& workers_;
    const worker_threads& threads_;
    service::server_board& servers_;
    const control::flow_log& flow_log_;
    const earlier_totals earlier_;

    std::mutex hardware_mutex_;
    platform& hardware_;

    std::mutex override_mutex_;  // an override that an upgrade would miss is never confirmed

    std::mutex change_mutex_;    // one reload or drain at a time
    bool workers_agree_ = true;  // false after a reload that only some may have taken
    std::atomic<bool> stopping_ = false;
    std::atomic<uint64_t> reloads_ = 0;
    std::atomic<uint64_t> failed_reloads_ = 0;
    std::atomic<uint64_t> upgrades_ = 0;
    std::atomic<uint64_t> failed_upgrades_ = 0;
    std::atomic<bool> last_reload_failed_ = false;
    std::atomic<clock::time_point> drain_deadline_ = clock::time_point::max();
    std::atomic<bool> workers_answer_ = true;

    std::mutex metrics_mutex_;
    clock::time_point metrics_collected_at_;
    std::shared_ptr<const std::string> metrics_;

    mutable std::mutex state_mutex_;
    std::shared_ptr<const config::appliance> settings_;
    std::string config_text_;
    std::optional<pipeline::shutdown_progress> outcome_;
    std::condition_variable finished_;
};

}  // namespace aceline::runtime
