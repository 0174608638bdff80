// Tail drop, and no marks.
#pragma once

#include "aqm/discipline.h"

namespace aceline::aqm {

class fifo : public single_queue {
public:
    static constexpr std::string_view name = "fifo";
    static constexpr std::array signals{signal::ce};
    using single_queue::single_queue;

    static void add_objections(const settings& config, std::vector<objection>& found) {
        if (config.target) {
            found.push_back({"target", "fifo has no target; `buffer` and `limit` set its size"});
        }
    }

private:
    bool judge(queued_frame& /*frame*/, instant /*now*/) override { return true; }
};

}  // namespace aceline::aqm
