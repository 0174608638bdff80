#include "drivers/eal/memory_only.h"

#include <fmt/format.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_log.h>

#include <stdexcept>

#include "drivers/eal/cpus.h"

namespace aceline::drivers {

void start_memory_only_eal(size_t megabytes) {
    static bool started = false;
    if (started) {
        return;
    }
    rte_openlog_stream(stderr);
    // On every CPU, so that parallel runs spread.
    initialise_eal({"--no-huge", "--no-shconf", "--no-pci", "--no-telemetry", "--log-level=*:error",
                    fmt::format("--lcores=0@({})", fmt::join(allowed_cpus(), ",")), "-m",
                    std::to_string(megabytes)});
    started = true;
}

void initialise_eal(std::vector<std::string> arguments) {
    // EAL keeps pointers into its arguments.
    static std::vector<std::string> words;
    words = std::move(arguments);
    words.insert(words.begin(), "aceline");
    std::vector<char*> pointers;
    pointers.reserve(words.size() + 1);
    for (std::string& word : words) {
        pointers.push_back(word.data());
    }
    pointers.push_back(nullptr);
    if (rte_eal_init(static_cast<int>(words.size()), pointers.data()) < 0) {
        throw std::runtime_error(
            fmt::format("cannot start DPDK as `{}`: {}", fmt::join(words, " "), rte_strerror(rte_errno)));
    }
}

}  // namespace aceline::drivers
