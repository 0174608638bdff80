#include "app/sim/read_link.h"

#include "app/sim/read_trace.h"
#include "base/error.h"
#include "config/sections.h"

namespace aceline::sim {
namespace {

void read_marking(const config::block& from, emulated::marking& into) {
    using namespace config::value;
    from.read("every", into.every, integer<uint32_t>());
    from.read("probability", into.probability, fraction());
    from.read("burst", into.burst, integer<uint32_t>(1));
    bool sce = into.codepoint == wire::ecn_codepoint::ect1;
    from.read("with", sce, one_of<bool>({"ce", "ect1"}));
    into.codepoint = sce ? wire::ecn_codepoint::ect1 : wire::ecn_codepoint::ce;
    from.read("data_only", into.data_only, boolean());
}

void read_middlebox(const config::block& from, emulated::middlebox& into) {
    using namespace config::value;
    constexpr size_t keep = 4;
    size_t codepoint = keep;
    if (from.read("set_ecn", codepoint, word_index({"not-ect", "ect1", "ect0", "ce", "keep"}))) {
        into.set_ecn =
            codepoint == keep ? std::nullopt : std::optional(static_cast<wire::ecn_codepoint>(codepoint));
    }
    from.read("zero_ace", into.zero_ace, boolean());
    from.read("accecn_option", into.accecn_option,
              one_of<emulated::option_fault>({"keep", "strip", "zero", "drop"}));
    from.read("syn_with_ae", into.syn_with_ae,
              one_of<emulated::syn_fault>({"keep", "drop", "reset", "mirror", "clear"}));
    from.read("drop_ae", into.drop_ae, boolean());
    from.read("drop_ect_syn", into.drop_ect_syn, boolean());
    from.read("drop_ect_control", into.drop_ect_control, boolean());
}

void read_rate(const config::block& from, emulated::link_settings& into,
               const std::filesystem::path& folder) {
    if (from.read("rate", into.rate, config::value::rate())) {
        into.trace = nullptr;
    }
    std::string file;
    if (!from.read("trace", file, config::value::text())) {
        return;
    }
    if (from.has("rate")) {
        from.complain("rate", "the trace gives the rate");
    }
    try {
        into.trace = std::make_shared<emulated::rate_trace>(load_trace(folder / file));
        into.rate = into.trace->mean();
    } catch (const input_error& wrong) {
        from.complain("trace", wrong.what());
        into.rate = megabits(100);
    }
}

void read_aggregation(const config::block& parent, emulated::aggregation& into) {
    using namespace config::value;
    const std::optional<config::block> from = parent.optional_child("aggregation");
    if (!from) {
        into = parent.has("aggregation") ? emulated::aggregation{} : into;
        return;
    }
    into = into ? into : emulated::aggregation{.frames = 64, .access_delay = 200us};
    from->read("frames", into.frames, integer<uint32_t>(1, 1024));
    from->read("longest", into.longest, config::value::time(1us, 1s));
    from->read("access_delay", into.access_delay, config::value::time(0s, 1s));
}

void read_direction(const config::block& from, emulated::link_settings& into) {
    using namespace config::value;
    const auto span = config::value::time(0s, 60s);
    read_aggregation(from, into.aggregation);
    from.read("delay", into.delay, span);
    from.read("jitter", into.jitter, span);
    from.read("loss", into.loss, fraction());
    from.read("loss_burst", into.loss_burst, number(1, 10'000));
    from.read("police", into.police, rate());
    from.read("police_burst", into.police_burst, span);
    from.read("ack_loss", into.ack_loss, fraction());
    from.read("reorder", into.reorder, fraction());
    from.read("reorder_delay", into.reorder_delay, span);
    from.read("duplicate", into.duplicate, fraction());
    from.read("ack_thinning", into.ack_thinning, integer<uint32_t>(1, 1000));
    from.read("ack_hold", into.ack_hold, span);
    from.read("mtu", into.mtu, size<uint32_t>(68, 9000));
    from.read("icmp", into.icmp, boolean());
    from.read("outage", into.down, boolean());
    read_marking(from.child("mark"), into.mark);
    read_middlebox(from.child("middlebox"), into.middlebox);
}

// After the rates, which a queue's checks depend on.
void read_queue(const config::block& from, emulated::link_settings& into) {
    const config::block queue = from.child("queue");
    if (!from.has("queue")) {
        return;
    }
    into.queue.rate = into.rate;
    if (!into.rate) {
        from.complain("queue", "no queue forms without a rate; set one, or move the queue under up or down");
        into.queue.rate = megabits(100);
    }
    into.queue = config::read_egress(queue, into.queue);
    if (queue.has("rate")) {
        queue.complain("rate", "belongs to the link, beside `queue`");
    }
}

}  // namespace

config::value_type<wire::ecn_codepoint> codepoint_value() {
    return config::value::one_of<wire::ecn_codepoint>({"not-ect", "ect1", "ect0", "ce"});
}

void read_link(const config::block& from, two_way_link& into, const std::filesystem::path& folder) {
    const config::block up = from.child("up");
    const config::block down = from.child("down");
    // The shared keys are read for each direction, but a mistake in them is to be reported once.
    const auto read_both = [&](auto read) {
        const size_t earlier_mistakes = from.mistake_count();
        read(from, into.down);
        if (from.mistake_count() == earlier_mistakes) {
            read(from, into.up);
        }
        read(up, into.up);
        read(down, into.down);
    };
    read_both([&](const config::block& keys, emulated::link_settings& way) { read_rate(keys, way, folder); });
    read_both(read_direction);
    read_both(read_queue);
}

}  // namespace aceline::sim
