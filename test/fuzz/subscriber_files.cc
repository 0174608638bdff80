// A topology, a form feed and a table of circuits give either an input_error or a network that keeps its
// rules.
#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <set>

#include "base/error.h"
#include "config/appliance.h"
#include "config/reader.h"
#include "config/text.h"
#include "subscribers/model.h"

namespace {

std::string path_of_copy(int file, std::string_view bytes) {
    if (ftruncate(file, 0) != 0 || pwrite(file, bytes.data(), bytes.size(), 0) < 0) {
        std::abort();
    }
    return "/proc/self/fd/" + std::to_string(file);
}

bool keeps_its_rules(const aceline::subscribers::network& all) {
    using aceline::config::is_utf8, aceline::subscribers::no_parent;
    bool holds = true;
    std::set<std::string> names;
    for (const auto& node : all.nodes) {
        holds = holds && (node.parent == no_parent || node.parent < names.size()) && is_utf8(node.name) &&
                names.insert(node.name).second;
    }
    std::set<std::string> ids;
    for (const auto& circuit : all.circuits) {
        holds = holds && (circuit.parent == no_parent || circuit.parent < names.size()) &&
                is_utf8(circuit.id) && is_utf8(circuit.name) && ids.insert(circuit.id).second;
    }
    std::set<std::string> prefixes;
    for (const auto& [prefix, circuit] : all.prefixes) {
        holds = holds && circuit < ids.size() && prefix.address == prefix.network() &&
                prefixes.insert(to_string(prefix)).second;
    }
    return holds;
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace aceline::config;
    static const int tree = memfd_create("topology", 0);
    static const int table = memfd_create("circuits", 0);
    const std::string_view both(reinterpret_cast<const char*>(data), size);
    const size_t feed = both.find('\f');
    const bool has_tree = feed != std::string_view::npos;
    try {
        document file("fuzz",
                      "ports: [{name: a, device: net_null0}, {name: b, device: net_null1}]\n"
                      "inline: {between: [a, b]}\n"
                      "subscribers: {port: a, topology: " +
                          path_of_copy(tree, has_tree ? both.substr(0, feed) : "{}") +
                          ", circuits: " + path_of_copy(table, both.substr(has_tree ? feed + 1 : 0)) + '}');
        if (!keeps_its_rules(*read_appliance(file).pipeline.subscribers.network)) {
            std::abort();
        }
    } catch (const aceline::input_error&) {
        return 0;
    }
    return 0;
}
