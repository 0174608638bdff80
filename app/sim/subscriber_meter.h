#pragma once

#include "app/sim/subscriber_outcome.h"
#include "drivers/emulated/network.h"
#include "subscribers/store.h"

namespace aceline::sim {

// Turns the running totals of the appliance's circuits and nodes into figures for spans of time.
class subscriber_meter {
public:
    subscriber_meter(emulated::network& network, emulated::node& appliance)
        : network_(network), appliance_(appliance) {}

    // Comes before and after whatever may remove a circuit or begin its totals anew.
    void update();
    void begin_measuring();
    void sample(duration interval);
    subscriber_outcomes end_measuring(duration span);

private:
    struct tracked {
        subscriber_outcome found;
        std::array<subscribers::traffic_totals, 2> last_read;
        std::array<uint64_t, 2> bytes_in_sample{};
    };

    void note(subscribers::kind which, const subscribers::report& latest);

    emulated::network& network_;
    emulated::node& appliance_;
    std::map<std::pair<subscribers::kind, std::string>, tracked> tracked_;
    size_t samples_ = 0;
};

}  // namespace aceline::sim
