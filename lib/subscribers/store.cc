#include "subscribers/store.h"

#include <new>

namespace aceline::subscribers {
namespace {

void clear(usage& used) {
    used.traffic[down].clear();
    used.traffic[up].clear();
    used.access.clear();
}

void read_usage(const usage* used, instant now, report& into) {
    if (used == nullptr) {
        return;
    }
    into.rtt = used->access.rtt(now);
    into.retransmitted_share = used->access.retransmitted_share(now);
    for (const direction way : {down, up}) {
        const traffic_record& traffic = used->traffic[way];
        into.halves[way].rate = traffic.rate(now);
        into.halves[way].totals = traffic.totals();
        into.halves[way].delay_p99 = traffic.delay_p99(now);
    }
}

// Gives each item the slot that its name had, and otherwise a new one from `take`. Returns the slots left
// over.
template <class Item, std::string Item::* Name, class Take>
std::vector<uint32_t> match_slots(const std::vector<Item>& items, const name_index<Item, Name>& earlier_names,
                                  std::vector<uint32_t> earlier_slots, std::vector<uint32_t>& slots,
                                  Take take) {
    slots.reserve(items.size());
    for (const Item& item : items) {
        const std::optional<uint32_t> earlier = earlier_names.find(item.*Name);
        slots.push_back(earlier ? std::exchange(earlier_slots[*earlier], 0) : take());
    }
    std::erase(earlier_slots, 0);
    return earlier_slots;
}

std::shared_ptr<directory> make_directory(std::shared_ptr<const network> plans,
                                          std::vector<uint32_t> circuit_slots,
                                          std::vector<uint32_t> node_slots, uint32_t slots_in_use) {
    const network& all = *plans;
    prefix_index index(all.prefixes, circuit_slots);
    auto made =
        std::make_shared<directory>(directory{.network = std::move(plans),
                                              .circuit_ids = name_index<circuit, &circuit::id>(all.circuits),
                                              .node_names = name_index<node, &node::name>(all.nodes),
                                              .circuit_slots = std::move(circuit_slots),
                                              .node_slots = std::move(node_slots),
                                              .circuit_in_slot = std::vector<uint32_t>(slots_in_use),
                                              .slot_at = std::move(index),
                                              .scale = {scale_for(all, down), scale_for(all, up)}});
    for (uint32_t i = 0; i < all.circuits.size(); ++i) {
        made->circuit_in_slot[made->circuit_slots[i]] = i;
    }
    for (uint32_t i = 0; i < all.nodes.size(); ++i) {
        if (all.nodes[i].least != rate_pair{}) {
            made->following_slots.push_back(made->node_slots[i]);
        }
    }
    return made;
}

std::optional<uint32_t> index_in(const directory& known, kind which, std::string_view id) {
    return which == kind::circuit ? known.circuit_ids.find(id) : known.node_names.find(id);
}

}  // namespace

uint32_t store::slot_pool::take() {
    if (free_.empty()) {
        return end_++;
    }
    const uint32_t slot = free_.back();
    free_.pop_back();
    return slot;
}

void store::slot_pool::give_back(std::vector<uint32_t> slots) {
    free_.insert(free_.end(), resting_.begin(), resting_.end());
    resting_ = std::move(slots);
}

store::store() : current_(make_directory(std::make_shared<network>(), {}, {}, 1)) {
    circuits_.make(0);
    usages_.make(0);
}

store::~store() {
    for (uint32_t slot = 0; slot < circuit_slots_.end(); ++slot) {
        if (const std::atomic<usage*>* used = usages_.find(slot)) {
            delete used->load();
        }
    }
}

std::shared_ptr<const directory> store::update(std::shared_ptr<const network> wanted) {
    const std::scoped_lock one_change(update_mutex_);
    std::shared_ptr<const directory> before = current_;
    if (wanted == nullptr ? *before->network == network{} : wanted == before->network) {
        return before;
    }
    wanted = wanted != nullptr ? wanted : std::make_shared<network>();
    std::vector<uint32_t> circuit_slots;
    std::vector<uint32_t> node_slots;
    std::vector<uint32_t> spare_circuits =
        match_slots(wanted->circuits, before->circuit_ids, before->circuit_slots, circuit_slots, [this] {
            const uint32_t slot = circuit_slots_.take();
            clear_circuit(slot);
            return slot;
        });
    std::vector<uint32_t> spare_nodes =
        match_slots(wanted->nodes, before->node_names, before->node_slots, node_slots, [this] {
            const uint32_t slot = node_slots_.take();
            node_limits_.make(slot);
            clear(nodes_.make(slot).used);
            return slot;
        });
    const std::shared_ptr<const directory> made =
        make_directory(wanted, std::move(circuit_slots), std::move(node_slots), circuit_slots_.end());
    circuit_slots_.give_back(std::move(spare_circuits));
    node_slots_.give_back(std::move(spare_nodes));
    {
        const std::scoped_lock lock(mutex_);
        current_ = made;
        std::erase_if(overrides_, [&](const auto& entry) {
            return !index_in(*made, entry.first.first, entry.first.second);
        });
    }
    // Parents come first, so a worker that walks up the tree meanwhile never meets a loop.
    for (uint32_t i = 0; i < wanted->nodes.size(); ++i) {
        write_node(*made, i, !before->node_names.find(wanted->nodes[i].name));
    }
    for (uint32_t i = 0; i < wanted->circuits.size(); ++i) {
        write_circuit(*made, i);
    }
    // The traffic of no circuit counts as an average circuit, so that oversold guarantees do not starve it.
    for (const direction way : {down, up}) {
        const sharing_scale& scale = made->scale[way];
        circuit_at(0, way).guaranteed = scale.typical_plan * scale.plan_time / scale.horizon;
    }
    return made;
}

void store::clear_circuit(uint32_t slot) {
    circuits_.make(slot);
    if (usage* earlier = usages_.make(slot)) {
        clear(*earlier);
    }
}

std::shared_ptr<const directory> store::current() const {
    const std::scoped_lock lock(mutex_);
    return current_;
}

rate_pair store::rates_in_force(kind which, const std::string& id, rate_pair plan) const {
    if (overrides_.empty()) {
        return plan;
    }
    const auto found = overrides_.find({which, id});
    return found == overrides_.end()
               ? plan
               : rate_pair{found->second[down].value_or(plan[down]), found->second[up].value_or(plan[up])};
}

// Without `restart`, a node that goes on following its link keeps the rate that it has found.
void store::write_node(const directory& known, uint32_t index, bool restart) {
    const node& plan = known.network->nodes[index];
    const rate_pair greatest = rates_in_force(kind::node, plan.name, plan.rate);
    const rate_pair least = rates_in_force(kind::node, plan.name, plan.least);
    for (const direction way : {down, up}) {
        node_limit& limit = node_at(known.node_slots[index], way);
        const bool follows = least[way] && least[way] < greatest[way];
        const bool goes_on = limit.follows.exchange(follows) && follows && !restart;
        limit.least = least[way];
        limit.greatest = greatest[way];
        limit.ns_per_byte = ns_per_byte(
            goes_on ? std::clamp(rate_of(limit.ns_per_byte), least[way], greatest[way]) : greatest[way]);
        limit.parent.store(plan.parent == no_parent ? 0 : known.node_slots[plan.parent],
                           std::memory_order_release);
    }
}

void store::write_circuit(const directory& known, uint32_t index) {
    // A write would take the cache line from the workers, even if it changed nothing.
    const auto set = []<class Value>(relaxed<Value>& field, Value value) {
        if (static_cast<Value>(field) != value) {
            field = value;
        }
    };
    const circuit& plan = known.network->circuits[index];
    const rate_pair greatest = rates_in_force(kind::circuit, plan.id, plan.greatest);
    const uint32_t parent = plan.parent == no_parent ? 0 : known.node_slots[plan.parent];
    for (const direction way : {down, up}) {
        circuit_limit& limit = circuit_at(known.circuit_slots[index], way);
        const bit_rate rate = greatest[way];
        set(limit.ns_per_byte, ns_per_byte(rate));
        set(limit.guaranteed,
            bytes_per_ns(rate ? std::min(rate, plan.guaranteed[way]) : plan.guaranteed[way]));
        set(limit.queue, plan.queue[way]);
        set(limit.profile, plan.profile);
        if (limit.parent != parent) {
            limit.parent = parent;
        }
    }
}

bool store::override_rates(kind which, std::string_view id, const rate_override& rates) {
    const std::scoped_lock lock(update_mutex_, mutex_);
    const std::optional<uint32_t> index = index_in(*current_, which, id);
    if (!index) {
        return false;
    }
    const std::pair key(which, std::string(id));
    if (rates == rate_override{}) {
        overrides_.erase(key);
    } else {
        rate_override& held = overrides_[key];
        held = {rates[down] ? rates[down] : held[down], rates[up] ? rates[up] : held[up]};
    }
    if (which == kind::circuit) {
        write_circuit(*current_, *index);
    } else {
        write_node(*current_, *index, false);
    }
    return true;
}

override_list store::overrides() const {
    const std::scoped_lock lock(mutex_);
    return overrides_;
}

report store::report_on(const directory& known, kind which, uint32_t index, instant now) const {
    const network& all = *known.network;
    report made;
    uint32_t parent = no_parent;
    if (which == kind::circuit) {
        const circuit& plan = all.circuits[index];
        made = {.id = plan.id, .name = plan.name};
        parent = plan.parent;
        for (const direction way : {down, up}) {
            made.halves[way] = {.limit = plan.greatest[way], .guaranteed = plan.guaranteed[way]};
        }
        read_usage(usages_[known.circuit_slots[index]], now, made);
    } else {
        const node& plan = all.nodes[index];
        const node_state& state = nodes_[known.node_slots[index]];
        made = {.id = plan.name, .name = plan.name};
        parent = plan.parent;
        for (const direction way : {down, up}) {
            const node_limit& limit = node_at(known.node_slots[index], way);
            const bool slowed = limit.follows && limit.ns_per_byte != ns_per_byte(plan.rate[way]);
            made.halves[way] = {.limit = slowed ? rate_of(limit.ns_per_byte) : plan.rate[way],
                                .follows = limit.follows};
        }
        read_usage(&state.used, now, made);
    }
    made.parent = parent == no_parent ? std::string_view() : all.nodes[parent].name;

    const std::scoped_lock lock(mutex_);
    const auto found = overrides_.empty() ? overrides_.end() : overrides_.find({which, std::string(made.id)});
    for (const direction way : {down, up}) {
        if (found != overrides_.end() && found->second[way]) {
            half_report& half = made.halves[way];
            half.limit = *found->second[way];
            half.guaranteed = half.limit ? std::min(half.guaranteed, half.limit) : half.guaranteed;
            half.overridden = true;
        }
    }
    return made;
}

report store::report_on_others(instant now) const {
    report made;
    read_usage(usages_[0], now, made);
    return made;
}

bool store::was_used(const directory& known, uint32_t circuit_index) const {
    return usages_[known.circuit_slots[circuit_index]] != nullptr;
}

std::array<traffic_totals, 2> store::totals_of(const directory& known, kind which, uint32_t index) const {
    const usage* used = which == kind::node ? &nodes_[known.node_slots[index]].used
                                            : usages_[known.circuit_slots[index]].load();
    return used == nullptr ? std::array<traffic_totals, 2>{}
                           : std::array{used->traffic[down].totals(), used->traffic[up].totals()};
}

void store::add_earlier_totals(kind which, std::string_view id, const std::array<traffic_totals, 2>& totals) {
    const std::shared_ptr<const directory> known = current();
    usage* used = id.empty() ? usage_of(0) : nullptr;
    if (const std::optional<uint32_t> index = index_in(*known, which, id)) {
        used = which == kind::circuit ? usage_of(known->circuit_slots[*index])
                                      : &nodes_[known->node_slots[*index]].used;
    }
    if (used != nullptr) {
        used->traffic[down].add_totals(totals[down]);
        used->traffic[up].add_totals(totals[up]);
    }
}

// Null if memory has run out.
usage* store::usage_of(uint32_t slot) {
    std::atomic<usage*>& held = usages_[slot];
    usage* found = held;
    if (found == nullptr) [[unlikely]] {
        std::unique_ptr<usage> made(new (std::nothrow) usage);
        if (held.compare_exchange_strong(found, made.get())) {
            found = made.release();
        }
    }
    return found;
}

template <class Visit>
void store::for_each_above(uint32_t slot, Visit visit) {
    uint32_t above = circuit_at(slot, down).parent;
    for (uint32_t depth = 0; above != 0 && depth < most_depth; ++depth) {
        visit(above);
        above = node_at(above, down).parent;
    }
}

void store::add_traffic(uint32_t slot, direction way, uint32_t epoch, const traffic_totals& more,
                        const delay_bins& delays) {
    if (usage* used = usage_of(slot)) {
        used->traffic[way].add(epoch, more, delays);
    }
    for_each_above(slot, [&](uint32_t above) { nodes_[above].used.traffic[way].add(epoch, more, delays); });
}

void store::add_rtt(uint32_t slot, instant sent_at, instant now) {
    usage* used = usage_of(slot);
    if (used == nullptr) {
        return;
    }
    const duration excess = used->access.add_rtt(now - sent_at, now);
    for_each_above(slot, [&](uint32_t above) {
        nodes_[above].used.access.add_rtt(now - sent_at, now);
        if (node_at(above, down).follows || node_at(above, up).follows) {
            nodes_[above].link.on_sample(excess, sent_at);
        }
    });
}

void store::add_segments(uint32_t slot, uint32_t sent, uint32_t retransmitted, instant now) {
    if (usage* used = usage_of(slot)) {
        used->access.add_segments(sent, retransmitted, now);
    }
    for_each_above(slot,
                   [&](uint32_t above) { nodes_[above].used.access.add_segments(sent, retransmitted, now); });
}

instant store::follow_links(const directory& known, instant now) {
    constexpr size_t most_at_once = 64;
    const size_t total = known.following_slots.size();
    if (total == 0) {
        return never;
    }
    if (now >= instant{follow_at_} && !following_.test_and_set(std::memory_order_acquire)) {
        if (now >= instant{follow_at_}) {
            const size_t count = std::min(total, most_at_once);
            for (size_t i = 0; i < count; ++i) {
                const uint32_t slot = known.following_slots[next_to_follow_++ % total];
                nodes_[slot].link.adjust(node_limits_[slot], now);
            }
            follow_at_ = now + follower::period * static_cast<int64_t>(count) / static_cast<int64_t>(total);
        }
        following_.clear(std::memory_order_release);
    }
    return std::max<instant>(follow_at_, now + 1us);
}

}  // namespace aceline::subscribers
