#include "runtime/upgrade/subscribers.h"

namespace aceline::runtime {
namespace {

using subscribers::kind;

constexpr unsigned totals_tag = 1;

struct stored_totals {
    stored_subscriber of;
    std::array<subscribers::traffic_totals, 2> totals;

    void persist(archive& ar) {
        ar.field(1, of);
        for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
            ar.group(2 + way, [&] {
                ar.field(1, totals[way].bytes);
                ar.field(2, totals[way].drops);
                ar.field(3, totals[way].ce_marks);
                ar.field(4, totals[way].sce_marks);
            });
        }
    }
};

// Null if its port has gone.
subscribers::store* store_of(const stored_subscriber& stored, const pipeline::port_map& ports,
                             const std::vector<subscribers::store*>& stores) {
    if (stored.list == 0) {
        return stores.front();
    }
    const std::optional<uint16_t> port = ports.at(stored.list - 1);
    return port ? stores.at(1 + *port) : nullptr;
}

kind kind_of(const stored_subscriber& stored) {
    return stored.is_node ? kind::node : kind::circuit;
}

}  // namespace

departing_subscribers::departing_subscribers(pipeline::worker_group& group,
                                             const control::descriptor& totals_file)
    : totals_file_(totals_file), stores_(pipeline::subscribers_of(group)) {
    for (uint32_t list = 0; list < stores_.size(); ++list) {
        known_.push_back(stores_[list]->current());
        for (const auto& [key, rates] : stores_[list]->overrides()) {
            stored_override& stored = overrides_.emplace_back();
            stored.of = {list, key.first == kind::node, key.second};
            for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
                if (rates[way]) {
                    stored.bits_per_second[way] = rates[way]->bits_per_second;
                }
            }
        }
    }
}

void departing_subscribers::write_totals(worker_threads& threads) const {
    const service::snapshot_sink sink = [this](wire::bytes part) {
        control::write_all(totals_file_, {reinterpret_cast<const char*>(part.data()), part.size()});
    };
    pipeline::write_header(sink, {});
    if (std::ranges::any_of(known_, [](const auto& known) { return !known->network->circuits.empty(); })) {
        threads.on_each([](pipeline::worker& worker) { worker.publish_usage(); });
    }
    service::chunk_writer out(sink);
    for (uint32_t list = 0; list < stores_.size(); ++list) {
        write_list(list, out);
    }
    out.flush();
    pipeline::write_end(sink);
}

void departing_subscribers::write_list(uint32_t list, service::chunk_writer& out) const {
    const auto add = [&](stored_totals record) {
        out.add(totals_tag, [&](archive& ar) { record.persist(ar); });
    };
    const subscribers::store& store = *stores_[list];
    const subscribers::directory& known = *known_[list];
    const subscribers::network& all = *known.network;
    const subscribers::report others = store.report_on_others({});
    add({{list}, {others.halves[subscribers::down].totals, others.halves[subscribers::up].totals}});
    for (uint32_t i = 0; i < all.nodes.size(); ++i) {
        add({{list, true, all.nodes[i].name}, store.totals_of(known, kind::node, i)});
    }
    for (uint32_t i = 0; i < all.circuits.size(); ++i) {
        if (store.was_used(known, i)) {
            add({{list, false, all.circuits[i].id}, store.totals_of(known, kind::circuit, i)});
        }
    }
}

void restore_overrides(const std::vector<stored_override>& overrides, const pipeline::port_map& ports,
                       pipeline::worker_group& group) {
    const std::vector<subscribers::store*> stores = pipeline::subscribers_of(group);
    for (const stored_override& stored : overrides) {
        subscribers::rate_override rates;
        for (const subscribers::direction way : {subscribers::down, subscribers::up}) {
            if (const std::optional<uint64_t> bits = stored.bits_per_second[way]) {
                rates[way] = bit_rate{*bits};
            }
        }
        if (subscribers::store* store = store_of(stored.of, ports, stores)) {
            store->override_rates(kind_of(stored.of), stored.of.id, rates);
        }
    }
}

void restore_totals(pipeline::snapshot_reader file, const pipeline::port_map& ports,
                    pipeline::worker_group& group) {
    const std::vector<subscribers::store*> stores = pipeline::subscribers_of(group);
    for (wire::bytes chunk; !(chunk = file.next_chunk()).empty();) {
        archive ar(chunk);
        ar.each(totals_tag, [&] {
            stored_totals record;
            record.persist(ar);
            if (subscribers::store* store = store_of(record.of, ports, stores)) {
                store->add_earlier_totals(kind_of(record.of), record.of.id, record.totals);
            }
        });
    }
}

}  // namespace aceline::runtime
