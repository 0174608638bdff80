// The time and the memory that it takes to load dual-stack circuits: to read both files, and to fill the
// store.
//
//     circuits_benchmark [CIRCUITS...]
#include <fmt/os.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <chrono>
#include <filesystem>

#include "base/error.h"
#include "config/appliance.h"
#include "subscribers/store.h"

namespace aceline {
namespace {

constexpr unsigned circuits_per_access_point = 50;
constexpr unsigned access_points_per_site = 20;

void write_network(const std::string& folder, unsigned circuits) {
    fmt::ostream table = fmt::output_file(folder + "/ShapedDevices.csv");
    table.print(
        "Circuit ID,Circuit Name,Device ID,Device Name,Parent Node,MAC,IPv4,IPv6,Download Min Mbps,"
        "Upload Min Mbps,Download Max Mbps,Upload Max Mbps,Comment,sqm\n");
    for (unsigned i = 0; i < circuits; ++i) {
        table.print(
            "{0},\"Customer {0}, Mühlenweg\",{0},router,AP {1},02:00:00:{2:02x}:{3:02x}:{4:02x},"
            "100.{5}.{3}.{4},2001:db8:{6:x}:{4:x}00::/56,2,0.5,{7},10,,{8}\n",
            i, i / circuits_per_access_point, i >> 16, i >> 8 & 255, i & 255, 64 + (i >> 16), i >> 8,
            50 + i % 4 * 50, i % 10 == 0 ? "fq_codel" : "");
    }
    fmt::ostream tree = fmt::output_file(folder + "/network.json");
    const char* const rates = R"("downloadBandwidthMbps": 900, "uploadBandwidthMbps": 300)";
    tree.print("{{");
    for (unsigned site = 0; site * access_points_per_site * circuits_per_access_point < circuits; ++site) {
        tree.print("{}\n\"Site {}\": {{{}, \"children\": {{", site == 0 ? "" : ",", site, rates);
        for (unsigned i = 0; i < access_points_per_site; ++i) {
            tree.print("{}\n  \"AP {}\": {{{}}}", i == 0 ? "" : ",", site * access_points_per_site + i,
                       rates);
        }
        tree.print("}}}}");
    }
    tree.print("}}\n");
    fmt::output_file(folder + "/aceline.yaml")
        .print("{}",
               "ports: [{name: lan, device: net_null0}, {name: wan, device: net_null1}]\n"
               "inline: {between: [lan, wan]}\n"
               "subscribers: {port: lan, circuits: ShapedDevices.csv, topology: network.json}\n");
}

void measure_loading(const std::string& folder, unsigned circuits) {
    using clock = std::chrono::steady_clock;
    const clock::time_point began = clock::now();
    std::string outcome = "loaded";
    subscribers::store plans;
    try {
        plans.update(config::load_appliance(folder + "/aceline.yaml").pipeline.subscribers.network);
    } catch (const input_error& refusal) {
        outcome = std::string("refused: ") + refusal.what();
    }
    const double seconds = std::chrono::duration<double>(clock::now() - began).count();
    rusage used{};
    getrusage(RUSAGE_SELF, &used);
    fmt::print("{:>9} {:>8.2f} {:>12.2f} {:>12}  {}\n", circuits, seconds,
               static_cast<double>(std::clock()) / CLOCKS_PER_SEC, used.ru_maxrss * 1024 / 1'000'000,
               outcome);
}

}  // namespace
}  // namespace aceline

int main(int count, char** words) try {
    std::vector<unsigned> sizes{100'000, 1'000'000, aceline::subscribers::most_circuits + 1};
    if (count > 1) {
        sizes.clear();
        for (const char* word : std::span(words + 1, words + count)) {
            sizes.push_back(static_cast<unsigned>(std::strtoul(word, nullptr, 10)));
        }
    }
    std::string folder = (std::filesystem::temp_directory_path() / "aceline-circuits-XXXXXX").string();
    if (std::ranges::count(sizes, 0) != 0 || mkdtemp(folder.data()) == nullptr) {
        fmt::print(stderr, "usage: circuits_benchmark [CIRCUITS...], with room for its files in $TMPDIR\n");
        return 2;
    }
    fmt::print(" Circuits  Seconds  CPU seconds  Peak RSS MB\n");
    int status = 0;
    for (size_t i = 0; i < sizes.size() && status == 0; ++i) {
        aceline::write_network(folder, sizes[i]);
        std::fflush(stdout);
        // Each has a process of its own, so that the peak is its own.
        const pid_t child = fork();
        if (child == 0) {
            aceline::measure_loading(folder, sizes[i]);
            return 0;
        }
        status = child < 0 || waitpid(child, &status, 0) != child ? 1 : status;
    }
    std::filesystem::remove_all(folder);
    return status == 0 ? 0 : 1;
} catch (const std::exception& error) {
    std::fprintf(stderr, "%s\n", error.what());
    return 1;
}
