// Ranks circuits and nodes, and writes them as JSON. It reads the stores, and takes none of a worker's time.
#pragma once

#include "control/subscriber_lists.h"
#include "subscribers/busiest.h"

namespace aceline::control {

using line_sink = std::function<void(std::string_view)>;

// With its quotes. It is safe on a terminal too.
std::string json_text(std::string_view text);
// Appends one line, which begins with {"kind":"circuit" or {"kind":"node".
void append_json(const subscriber_entry& entry, instant now, std::string& lines);

// Passes on the circuits and then the nodes, and returns the result. `busiest` is what all workers report.
// Sorting takes 24 bytes for each circuit that has carried traffic, and with a limit next to nothing.
std::string list_subscribers(const subscriber_lists& lists, const subscribers_request& asked,
                             std::vector<subscribers::address_report> busiest, instant (*clock)(),
                             const line_sink& output);

// What a scrape shows.
struct subscriber_summary {
    static constexpr size_t circuits_by_each_measure = 25;
    static constexpr duration long_delay = 100ms;
    static constexpr double high_loss = 0.05;

    subscriber_lists lists;  // which the reports' texts belong to
    size_t circuits = 0;
    size_t active = 0;   // these carried traffic in the last second
    size_t delayed = 0;  // active, with a long delay in either direction
    size_t lossy = 0;    // active, with high loss
    size_t overrides = 0;
    subscribers::report unmatched;
    std::vector<subscribers::report> nodes;
    // The first by rate, delay, round trip and loss, each with its list's port.
    std::vector<std::pair<subscribers::report, std::string>> notable;
};

subscriber_summary summarize(subscriber_lists lists, instant (*clock)());

}  // namespace aceline::control
