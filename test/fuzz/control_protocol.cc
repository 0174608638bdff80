// Any bytes on the control socket or the metrics address give either a request or an input_error.
#include <algorithm>
#include <cstdlib>

#include "base/error.h"
#include "control/request.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace aceline::control;
    const std::string_view received(reinterpret_cast<const char*>(data), size);
    parse_http_request(received);
    try {
        const request asked = parse_request(received, {"lan", "wan"});
        const auto* capture = std::get_if<capture_request>(&asked);
        if (capture != nullptr &&
            std::ranges::any_of(capture->ports, [](uint16_t port) { return port > 1; })) {
            std::abort();
        }
    } catch (const aceline::input_error&) {
        return 0;
    }
    return 0;
}
