// Whatever arrives, a receiver learns the same from merged segments as from the segments one by one.
#include "offload/coalescer.h"

#include <vector>

#include "test/fuzz/choices.h"

namespace aceline::fuzz {
namespace {

// What a receiver has learnt.
struct knowledge {
    std::array<uint64_t, 4> bytes{};
    uint64_t ce_packets = 0;
    uint64_t ace_counter = 5;
    uint64_t control_segments = 0;
    uint32_t option = 0;
    seq32 ack;
    seq32 end;
    uint16_t window = 0;

    friend bool operator==(const knowledge&, const knowledge&) = default;

    void learn(const tcp::segment& next) {
        using namespace wire::tcp_flag;
        for (size_t mark = 0; mark < bytes.size(); ++mark) {
            bytes[mark] += next.marks.bytes[mark];
        }
        ce_packets += next.marks.ce_packets;
        ace_counter += (next.header.ace() - ace_counter) & 7;
        control_segments += next.header.has(syn | fin | rst | urg) || next.length == 0 ? 1 : 0;
        if (next.header.options.has(wire::tcp_option::accecn)) {
            option = next.header.options.accecn.values[0];
        }
        ack = next.header.ack;
        end = next.end();
        window = next.header.window;
    }
};

tcp::segment draw_after(const tcp::segment& before, choices& input) {
    tcp::segment next{.header = before.header, .length = input.byte() * 8U};
    next.header.seq += before.length;
    next.header.set_ace(input.byte());
    next.header.window = input.byte();
    next.header.options.accecn.values[0] = next.header.window;
    switch (input.byte()) {
        case 1:
            next.header.seq += input.byte();
            break;
        case 2:
            next.header.ack += input.byte();
            break;
        case 3:
            next.header.flags ^= input.byte();
            break;
        case 4:
            next.header.options.present ^= input.byte();
            break;
        case 5:
            next.header.options.timestamp += input.byte();
            break;
        default:
            break;
    }
    const uint8_t marks = input.byte();
    next.marks.add(static_cast<ecn::codepoint>(marks & 3), next.length,
                   static_cast<uint16_t>(1 + marks / 64));
    return next;
}

bool merging_loses_nothing(choices& input) {
    offload::merge_rules rules{input.word(), input.flag(), input.flag()};
    std::vector<tcp::segment> stream;
    for (tcp::segment last{.header = {.seq = {0xffff'f000}, .flags = wire::tcp_flag::ack}};
         !input.used_up();) {
        last = stream.emplace_back(draw_after(last, input));
    }
    knowledge plain;
    knowledge coalesced;
    for (size_t i = 0; i < stream.size();) {
        rules.decoded_ace = coalesced.ace_counter & 7;
        tcp::segment merged = stream[i];
        plain.learn(stream[i++]);
        for (offload::coalescer run(merged, rules); i < stream.size() && run.accepts(stream[i]); ++i) {
            run.merge(stream[i]);
            plain.learn(stream[i]);
            if (merged.marks.ce_packets > 7 || merged.length > rules.room ||
                (!rules.across_marks && merged.marks.bytes_of(merged.marks.first) != merged.length)) {
                return false;
            }
        }
        coalesced.learn(merged);
        if (coalesced != plain) {
            return false;
        }
    }
    return true;
}

}  // namespace
}  // namespace aceline::fuzz

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    aceline::fuzz::choices input({data, size});
    aceline::fuzz::require(aceline::fuzz::merging_loses_nothing(input), "merging loses nothing");
    return 0;
}
