#include "app/probe/transfer.h"

#include "app/load/generator.h"
#include "drivers/emulated/frame.h"
#include "drivers/emulated/node.h"

namespace aceline::nic {
namespace {

constexpr uint32_t transfer_connections = 4;
constexpr uint64_t bytes_each_way = 1'000'000;  // on each connection
constexpr duration longest_silence = 5s;

// Marks some of the data that arrives, so that ACE takes every value on the way back.
class marking_queue final : public pipeline::port_queue {
public:
    explicit marking_queue(pipeline::port_queue& port) : port_(port) {}

    size_t receive(std::span<rte_mbuf*> frames) override {
        constexpr unsigned spacing = 97;
        const size_t count = port_.receive(frames);
        for (rte_mbuf* arrived : frames.first(count)) {
            if (arrived->nb_segs != 1 || (arrived->ol_flags & RTE_MBUF_F_RX_LRO) != 0) {
                continue;
            }
            emulated::frame view(*arrived);
            if (view.has_data() && view.ip->ecn != wire::ecn_codepoint::not_ect && ++seen_ % spacing == 0) {
                view.set_ecn(wire::ecn_codepoint::ce);
            }
        }
        return count;
    }
    size_t transmit(std::span<rte_mbuf*> frames) override { return port_.transmit(frames); }

private:
    pipeline::port_queue& port_;
    unsigned seen_ = 0;
};

class transfer_end {
public:
    transfer_end(const pipeline::port_attachment& port, std::initializer_list<const char*> addresses,
                 packet::pool& buffers, instant now)
        : marks_(*port.queue),
          worker(settings_for(addresses), {.group = pipeline::make_worker_group(1, 1, secret{{1, 2}}),
                                           .buffers = &buffers,
                                           .ports = {{&marks_, port.mac, port.offloads}}}),
          load(worker) {
        worker.poll(now);
    }

private:
    static pipeline::settings settings_for(std::initializer_list<const char*> addresses) {
        pipeline::settings made = emulated::host_settings({addresses});
        made.limits.buffers = 2048;
        return made;
    }

    marking_queue marks_;

public:
    pipeline::worker worker;
    load::generator load;
};

pipeline::port_attachment as_recommended(pipeline::port_attachment port, const findings& found) {
    offload::tso_limits& tso = port.offloads.tso;
    if (found.tso && found.tso->usable()) {
        tso.keeps_cwr = found.tso->keeps_cwr();
        tso.max_buffers = std::min(tso.max_buffers, found.tso->buffers_working);
    } else {
        tso = {};
    }
    return port;
}

}  // namespace

transfer_findings try_transfer(const pipeline::port_attachment& subject,
                               const pipeline::port_attachment& witness, const findings& found,
                               packet::pool& buffers, const std::function<instant()>& clock) {
    instant now = clock();
    transfer_end near(as_recommended(subject, found), {"198.18.0.1/24", "2001:db8::1/64"}, buffers, now);
    transfer_end far(witness, {"198.18.0.2/24", "2001:db8::2/64"}, buffers, now);
    const load::conversation talk = load::both_ways(bytes_each_way);
    const load::server& server = far.load.serve({{.port = 9}, talk});
    const load::client& client =
        near.load.connect({.servers = {wire::parse_endpoint("198.18.0.2:9").value(),
                                       wire::parse_endpoint("[2001:db8::2]:9").value()},
                           .talk = talk,
                           .connections = transfer_connections});

    transfer_findings result{.connections = transfer_connections};
    for (instant progress = now;
         (!client.done() || server.open_count() != 0) && now - progress < longest_silence;) {
        now = clock();
        near.worker.poll(now);
        far.worker.poll(now);
        const uint64_t bytes = client.results().bytes_received + server.results().bytes_received;
        progress = std::exchange(result.bytes, bytes) == bytes ? progress : now;
    }
    result.intact = static_cast<unsigned>(std::min(client.results().completed, server.results().completed));
    load::leg_totals totals = client.totals();
    totals += server.totals();
    result.marks_received = totals.received.ce_packets;
    result.marks_reported = totals.reported.ce_packets;
    result.retransmissions = totals.retransmissions;
    result.super_segments = near.worker.report().value("offload", "tso_frames");
    return result;
}

}  // namespace aceline::nic
