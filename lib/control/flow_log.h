// A line of JSON for each closed flow. Workers only buffer the reports; a separate thread writes them.
#pragma once

#include <thread>

#include "control/socket.h"
#include "control/worker_set.h"
#include "service/report.h"

namespace aceline::control {

class flow_log {
public:
    explicit flow_log(worker_set& workers) : workers_(workers), buffers_(workers.size()) {}
    // The workers must have ended.
    ~flow_log();

    // For appending. Throws if it cannot; an empty path gives no file.
    static descriptor open_file(const std::string& path);
    // For the start: a crash may have left half a line, which must not spoil the next.
    static void end_last_line(const descriptor& file, const std::string& path);
    // Before the workers run, so that a restored flow that ends in the first poll is not missed.
    void observe_from_start(bool on);
    // While the workers run. With no file, the log is off.
    void write_to(descriptor file);
    // Before the workers end. What they buffer from then on is written by the destructor.
    void stop_collecting() { collector_ = {}; }
    // For a process that will end without destructors. The workers must have stopped.
    void write_buffered();
    // Lines that were lost because the file was slow or full.
    uint64_t lost() const { return lost_; }

private:
    struct alignas(64) closed_flows final : service::flow_observer {
        void on_flow_closed(const service::flow_report& flow) override;

        std::vector<service::flow_report> closed;  // never grows beyond its capacity
        uint64_t lost = 0;
    };

    // The job that has a worker report to its buffer, or stop.
    std::function<void(size_t, pipeline::worker&, instant)> observation(bool on);
    void collect(const std::stop_token& stop);
    void write(const closed_flows& buffer);

    worker_set& workers_;
    std::vector<closed_flows> buffers_;
    std::mutex file_mutex_;
    std::shared_ptr<descriptor> file_;
    std::atomic<uint64_t> lost_ = 0;
    std::jthread collector_;
};

}  // namespace aceline::control
