#include "aqm/shared_budget.h"

#include <set>

namespace aceline::aqm {
namespace {

// The subnet of that number among those of length `each`.
wire::ip_prefix subnet_of(const subscriber& rule, uint32_t number) {
    const wire::ip_address first = rule.prefix.network();
    if (rule.each == 0) {
        return {first, rule.prefix.length};
    }
    const unsigned host_bits = (first.is_v4() ? 32 : 128) - rule.each;
    const __uint128_t offset = __uint128_t{number} << host_bits;
    return {{{first.words[0] | __builtin_bswap64(static_cast<uint64_t>(offset >> 64)),
              first.words[1] | __builtin_bswap64(static_cast<uint64_t>(offset))}},
            rule.each};
}

// An address belongs to the longest rule that has it, even if a shorter rule is divided into smaller subnets.
std::shared_ptr<subscribers::network> network_of(std::vector<subscriber> rules, subscribers::direction way) {
    std::ranges::stable_sort(rules, std::greater{},
                             [](const subscriber& rule) { return rule.prefix.length; });
    auto made = std::make_shared<subscribers::network>();
    made->equal_shares = true;
    std::map<uint8_t, std::set<wire::ip_address>, std::greater<>> longer_rules;  // by length
    for (const subscriber& rule : rules) {
        for (uint32_t number = 0; number < subscribers_in(rule); ++number) {
            const wire::ip_prefix subnet = subnet_of(rule, number);
            const auto covers = [&](const auto& level) {
                return level.first <= subnet.length &&
                       level.second.contains(wire::ip_prefix{subnet.address, level.first}.network());
            };
            if (std::ranges::none_of(longer_rules, covers)) {
                made->prefixes.push_back({subnet, static_cast<uint32_t>(made->circuits.size())});
                made->circuits.push_back({.id = to_string(subnet)});
                made->circuits.back().greatest[way] = rule.rate;
            }
        }
        longer_rules[rule.prefix.length].insert(rule.prefix.network());
    }
    return made;
}

}  // namespace

circuit_source shared_budget::circuits_for(const settings& config) {
    const auto way = config.subscriber_match == subscriber_key::source ? subscribers::up : subscribers::down;
    const std::scoped_lock lock(mutex_);
    if (config.subscribers != rules_ || (way != circuits_.way && !rules_.empty())) {
        circuits_ = {store(), store()->update(network_of(config.subscribers, way)), way};
        rules_ = config.subscribers;
    }
    return rules_.empty() ? circuit_source{} : circuits_;
}

subscribers::store& shared_budget::circuits() {
    const std::scoped_lock lock(mutex_);
    return *store();
}

// Most ports never need one.
const std::shared_ptr<subscribers::store>& shared_budget::store() {
    if (circuits_.store == nullptr) {
        circuits_.store = std::make_shared<subscribers::store>();
    }
    return circuits_.store;
}

std::shared_ptr<shared_budget> make_shared_budget() {
    return std::make_shared<shared_budget>();
}

subscribers::store& own_subscribers_of(shared_budget& budget) {
    return budget.circuits();
}

prepared_egress prepare_egress(settings config, shared_budget& budget, circuit_source circuits) {
    circuit_source own = budget.circuits_for(config);
    config.subscribers = {};
    config.subscriber_match = {};
    return {std::move(config), circuits.store != nullptr ? std::move(circuits) : std::move(own)};
}

}  // namespace aceline::aqm
