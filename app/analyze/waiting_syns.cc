#include "app/analyze/waiting_syns.h"

#include <ranges>

namespace aceline::analyze {
namespace {

// So many take about as much room as a connection.
constexpr uint32_t most_syns_of_one_key = 32;

}  // namespace

bool waiting_syns::add(const wire::flow_key& key, const segment& syn) {
    key_index::value_type& owner = *index_.try_emplace(key).first;
    chain& earlier = owner.second;
    if (earlier.length == most_syns_of_one_key) {
        return false;
    }
    syns_.push_back({.owner = &owner,
                     .earlier = earlier.newest,
                     .frame = syn.frame,
                     .time = syn.time,
                     .seen_at = syn.seen_at,
                     .seq = syn.tcp.seq,
                     .payload = syn.payload,
                     .timestamp = syn.tcp.options.timestamp,
                     .flags = syn.tcp.flags,
                     .mss = syn.tcp.options.mss,
                     .options = syn.tcp.options.present,
                     .ecn = syn.ip.ecn,
                     .repeats = syn.repeats,
                     .from_local = syn.source() == wire::endpoint{key.local_address, key.local_port},
                     .options_cut = syn.options_cut,
                     .tunnel = syn.tunnel});
    earlier = {dropped_ + syns_.size() - 1, earlier.length + 1};
    return true;
}

std::vector<segment> waiting_syns::take(const wire::flow_key& key) {
    const auto found = index_.find(key);
    if (found == index_.end()) {
        return {};
    }
    const wire::endpoint local{key.local_address, key.local_port};
    const wire::endpoint remote{key.remote_address, key.remote_port};
    std::vector<segment> taken(found->second.length);
    uint64_t position = found->second.newest;
    for (segment& syn : std::views::reverse(taken)) {
        stored_syn& stored = syns_[position - dropped_];
        const wire::endpoint& source = stored.from_local ? local : remote;
        const wire::endpoint& destination = stored.from_local ? remote : local;
        syn = {
            .frame = stored.frame,
            .time = stored.time,
            .seen_at = stored.seen_at,
            .ip = {.source = source.address, .destination = destination.address, .ecn = stored.ecn},
            .tcp = {.source_port = source.port,
                    .destination_port = destination.port,
                    .seq = stored.seq,
                    .flags = stored.flags,
                    .options = {.present = stored.options, .mss = stored.mss, .timestamp = stored.timestamp}},
            .payload = stored.payload,
            .tunnel = stored.tunnel,
            .repeats = stored.repeats,
            .options_cut = stored.options_cut};
        stored.owner = nullptr;
        position = stored.earlier;
    }
    index_.erase(found);
    for (; !syns_.empty() && syns_.front().owner == nullptr; ++dropped_) {
        syns_.pop_front();
    }
    return taken;
}

}  // namespace aceline::analyze
