#include "pipeline/snapshot.h"

#include "base/error.h"
#include "service/pattern.h"
#include "tcp/stack.h"

namespace aceline::pipeline {
namespace {

namespace stored = service::stored;

struct snapshot_preamble {
    std::array<char, 16> magic{'a', 'c', 'e', 'l', 'i', 'n', 'e', ' ',
                               's', 'n', 'a', 'p', 's', 'h', 'o', 't'};
    uint32_t version = snapshot_version;
};

template <class T>
std::span<uint8_t> bytes_of(T& value) {
    return {reinterpret_cast<uint8_t*>(&value), sizeof value};
}

std::vector<std::optional<tcp::port_successor>> successors_of(const port_map& map, const settings& config,
                                                              std::span<const port_attachment> ports) {
    std::vector<std::optional<tcp::port_successor>> all(map.size());
    for (size_t i = 0; i < map.size(); ++i) {
        if (const std::optional<uint16_t> index = map[i]) {
            all[i] = {*index, ports[*index].mac, config.ports[*index].mtu};
        }
    }
    return all;
}

}  // namespace

void snapshot_header::persist(archive& ar) {
    ar.octets(1, key);
    ar.list(2, ports, [&](port& each) {
        ar.field(1, each.name);
        ar.field(2, each.device);
        ar.field(3, each.legs);
        ar.field(4, each.is_inline);
    });
    ar.field(3, flows);
    ar.field(4, split_flows);
    ar.field(5, most_flows);
    ar.field(6, buffers);
    ar.field(7, memory_bytes);
}

void write_header(const service::snapshot_sink& sink, snapshot_header header) {
    snapshot_preamble first;
    sink(bytes_of(first));
    service::chunk_writer out(sink);
    out.add(stored::header, [&](archive& ar) { header.persist(ar); });
    out.flush();
}

void write_end(const service::snapshot_sink& sink) {
    uint32_t empty_chunk = 0;
    sink(bytes_of(empty_chunk));
}

snapshot_source source_of(wire::bytes whole) {
    return [whole](uint64_t offset, std::span<uint8_t> into) {
        if (offset + into.size() > whole.size()) {
            throw damaged_archive("it ends too early");
        }
        std::ranges::copy(whole.subspan(offset, into.size()), into.begin());
    };
}

snapshot_reader::snapshot_reader(snapshot_source source)
    : source_(std::move(source)), offset_(sizeof(snapshot_preamble)) {
    snapshot_preamble first;
    source_(0, bytes_of(first));
    if (first.magic != snapshot_preamble{}.magic) {
        throw input_error("this is not a snapshot of aceline");
    }
    if (first.version != snapshot_version) {
        throw input_error("the snapshot has version " + std::to_string(first.version) +
                          ", and this release reads only version " + std::to_string(snapshot_version));
    }
    archive(next_chunk()).field(stored::header, header_);
}

wire::bytes snapshot_reader::next_chunk() {
    constexpr uint32_t longest = 1U << 31;
    uint32_t size = 0;
    source_(offset_, bytes_of(size));
    if (size > longest) {
        throw damaged_archive("a chunk is too long");
    }
    chunk_.resize(size);
    source_(offset_ + sizeof size, chunk_);
    offset_ += size == 0 ? 0 : sizeof size + size;
    return chunk_;
}

earlier_report::earlier_report(const worker_report& report) {
    counters_.add(report.counters);
    for (const port_report& port : report.ports) {
        port_totals& totals = ports_[static_cast<uint16_t>(ports_.size())];
        totals.counters.add(port.counters);
        totals.egress.add(port.egress.counters);
        for (const aqm::queue_report& queue : port.egress.queues) {
            queue_totals& of_queue = totals.queues[std::string(queue.name)];
            of_queue.counters.add(queue.counters);
            of_queue.delay = queue.delay;
        }
    }
}

void earlier_report::add_to(worker_report& report) const {
    counters_.add_to(report.counters);
    for (const auto& [index, totals] : ports_) {
        port_report& port = report.ports.at(index);
        totals.counters.add_to(port.counters);
        totals.egress.add_to(port.egress.counters);
        for (aqm::queue_report& queue : port.egress.queues) {
            if (const auto found = totals.queues.find(queue.name); found != totals.queues.end()) {
                found->second.counters.add_to(queue.counters);
                queue.delay += found->second.delay;
            }
        }
    }
}

void earlier_report::port_totals::persist(archive& ar) {
    ar.field(2, counters);
    ar.field(3, egress);
    std::vector<std::string> names;
    names.reserve(queues.size());
    for (const auto& queue : queues) {
        names.push_back(queue.first);
    }
    ar.list(4, names, [&](std::string& name) {
        ar.field(1, name);
        ar.field(2, queues[name].counters);
        ar.field(3, queues[name].delay);
    });
}

void earlier_report::persist(tcp::snapshot& ar) {
    ar.field(3, counters_);
    std::vector<uint16_t> indexes;
    indexes.reserve(ports_.size());
    for (const auto& port : ports_) {
        indexes.push_back(port.first);
    }
    ar.list(4, indexes, [&](uint16_t& index) {
        ar.port(1, index);
        if (!ar.met_missing_port()) {
            ports_[index].persist(ar);
        }
    });
}

void freeze(const frozen_parts& worker, const worker_report& counted, const service::snapshot_sink& sink) {
    service::chunk_writer out(sink);
    service::freeze(worker.services, out);
    worker.tcp.env().time_waits.for_each([&](tcp::time_wait_record& record) {
        out.add(stored::time_wait, [&](tcp::snapshot& ar) { tcp::time_wait_table::freeze(ar, record); });
    });
    out.add(stored::worker, [&](tcp::snapshot& ar) {
        ar.value(1, worker.place.index);
        ar.field(2, worker.tcp.cookies());
        earlier_report(counted).persist(ar);
    });
    out.flush();
}

service::restored_flows restore(const frozen_parts& worker, const inheritance& from, const settings& config,
                                std::span<const port_attachment> ports, earlier_report& counted) {
    const auto successors = successors_of(from.ports, config, ports);
    tcp::environment& env = worker.tcp.env();
    env.timers.start_at(env.now);
    snapshot_reader stored_workers(from.source);
    service::restorer services(worker.services, config.services);
    for (wire::bytes chunk; !(chunk = stored_workers.next_chunk()).empty();) {
        tcp::snapshot ar(chunk, service::pattern::table(), successors);
        services.read(ar);
        ar.each(stored::time_wait, [&] { env.time_waits.restore(ar, worker.place); });
        ar.each(stored::worker, [&] {
            const bool is_ours = ar.value(1, 0U) % worker.place.count == worker.place.index;
            ar.field(2, worker.tcp.cookies());
            if (is_ours) {
                counted.persist(ar);
            }
        });
    }
    env.time_waits.sort_by_age();
    return services.finish();
}

}  // namespace aceline::pipeline
