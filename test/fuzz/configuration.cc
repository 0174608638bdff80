// Any bytes give either settings or an input_error, and settings that are printed read back the same.
#include <cstdlib>

#include "base/error.h"
#include "config/appliance.h"
#include "config/reader.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace aceline::config;
    appliance settings;
    std::string printed;
    try {
        document file("fuzz", {reinterpret_cast<const char*>(data), size});
        settings = read_appliance(file);
        printed = to_yaml(file.keys());
    } catch (const aceline::input_error&) {
        return 0;
    }
    document again("printed", printed);
    if (read_appliance(again) != settings) {
        std::abort();
    }
    return 0;
}
