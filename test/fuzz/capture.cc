// Any bytes as a capture file: through the reader, the analyzer with all its outputs, and replay's frame
// editing.
#include <sstream>

#include "app/analyze/analyzer.h"
#include "app/analyze/output.h"
#include "app/replay/recorded_peer.h"
#include "base/error.h"

namespace aceline {
namespace {

void audit_capture(wire::bytes file, analyze::result_sink& results, const analyze::settings& config) {
    drivers::memory_source source(file);
    drivers::capture_reader capture(source);
    analyze::analyzer auditor(config, results, {{1, 2}});
    auditor.read(capture);
    auditor.finish(capture, capture.cut_short());
}

// The end with the lower port stands in for the appliance.
void map_capture(wire::bytes file) {
    drivers::memory_source source(file);
    drivers::capture_reader capture(source);
    replay::recorded_peer peer;
    for (drivers::capture_record record; capture.next(record);) {
        for (replay::recorded_frame& frame : replay::restore_frames(record, 1280)) {
            if (frame.segment && frame.segment->tcp.source_port < frame.segment->tcp.destination_port) {
                peer.on_ours(*frame.segment);
            } else if (frame.segment) {
                peer.add_recorded(std::move(frame));
            }
        }
        while (peer.take(record.time)) {
        }
        if (peer.ack_due(record.time, false) != never) {
            peer.make_ack(record.time, true);
        }
    }
}

}  // namespace
}  // namespace aceline

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    using namespace aceline;
    try {
        std::ostringstream out;
        audit_capture({data, size}, *analyze::make_json_output(out), {});
        audit_capture({data, size}, *analyze::make_table_output(out), {.accecn_2014 = true});
        audit_capture({data, size}, *analyze::make_html_output(out, "fuzz"), {.timelines = true});
        map_capture({data, size});
    } catch (const input_error&) {
        return 0;  // the right answer to a damaged file
    }
    return 0;
}
