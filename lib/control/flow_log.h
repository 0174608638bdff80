// A line of JSON for each closed flow. Workers only note the flow; a thread of the log's own writes it.
#pragma once

#include <thread>

#include "control/crew.h"
#include "control/socket.h"
#include "service/report.h"

namespace aceline::control {

class flow_log {
public:
    explicit flow_log(crew& workers) : workers_(workers), notes_(workers.size()) {}
    // The workers must have ended.
    ~flow_log();

    // For appending. Throws if it cannot; an empty path gives no file.
    static descriptor open_file(const std::string& path);
    // While the workers run. With no file, the log is off.
    void write_to(descriptor file);
    // Before the workers end. What they note from then on is written by the destructor.
    void stop_collecting() { collector_ = {}; }
    // Lines that were lost because the file was slow or full.
    uint64_t lost() const { return lost_; }

private:
    struct alignas(64) worker_notes final : service::flow_observer {
        void on_flow_closed(const service::flow_report& flow) override;

        std::vector<service::flow_report> closed;  // never grows beyond its capacity
        uint64_t lost = 0;
    };

    void collect(const std::stop_token& stop);
    void write(const worker_notes& notes);

    crew& workers_;
    std::vector<worker_notes> notes_;
    std::mutex file_mutex_;
    std::shared_ptr<descriptor> file_;
    std::atomic<uint64_t> lost_ = 0;
    std::jthread collector_;
};

}  // namespace aceline::control
