// Which scripts are still to be run, and what their results add up to.
//
// A lost packet or a busy host can spoil one attempt. So a case that does not pass at once is repeated until
// two attempts agree, three times at most.
#pragma once

#include "app/conform/findings.h"

namespace aceline::conform {

struct progress {
    size_t settled = 0;
    size_t rules = 0;
};

class agenda {
public:
    enum class attempt : uint8_t { first, repeat };

    struct item {
        const conform::rule* rule;
        const conform::script* script;
        std::vector<verdict> attempts;
        std::optional<verdict> settled;
        bool running = false;
    };

    // The rules must outlive it.
    explicit agenda(const std::vector<rule>& rules);

    // An item that can be tried now, or null. It counts as running until record().
    item* take(attempt kind);
    void record(item& tried, verdict outcome);
    // Leaves all that is unsettled untested.
    void give_up(const std::string& reason);

    bool done() const;
    progress so_far() const;
    std::vector<rule_finding> results() const;

private:
    std::optional<result> result_of(std::string_view id) const;
    void settle_dependants();

    const std::vector<rule>& rules_;
    std::vector<item> items_;
};

}  // namespace aceline::conform
