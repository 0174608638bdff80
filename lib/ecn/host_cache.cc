#include "ecn/host_cache.h"

#include <algorithm>

#include "base/random.h"

namespace aceline::ecn {

host_cache::host_cache(const secret& key) : key_(key), entries_(sets * ways) {}

host_cache::knowledge host_cache::entry::at(instant now) const {
    return now - failed < blockage_lifetime ? known : knowledge{.has_accecn = known.has_accecn};
}

size_t host_cache::first_way(const wire::ip_address& host) const {
    const uint64_t mixed = fold_multiply(host.words[0] ^ key_.key[0], host.words[1] ^ key_.key[1]);
    return (mixed ^ mixed >> 32) % sets * ways;
}

host_cache::knowledge host_cache::about(const wire::ip_address& host, instant now) const {
    const auto set = std::span(entries_).subspan(first_way(host), ways);
    const auto found = std::ranges::find(set, host, &entry::host);
    return found != set.end() ? found->at(now) : knowledge{};
}

host_cache::entry& host_cache::find_or_make(const wire::ip_address& host, instant now) {
    const auto set = std::span(entries_).subspan(first_way(host), ways);
    auto found = std::ranges::find(set, host, &entry::host);
    if (found == set.end()) {
        found = std::ranges::min_element(set, {}, &entry::used);
        *found = {.host = host};
    }
    found->known = found->at(now);
    found->used = now;
    return *found;
}

void host_cache::note_answer(const wire::ip_address& host, syn_level tried, bool with_accecn, instant now) {
    if (tried == syn_level::plain) {
        return;
    }
    entry& cached = find_or_make(host, now);
    cached.failures = 0;
    if (tried != syn_level::classic) {
        cached.known.has_accecn = with_accecn;
    }
}

void host_cache::note_blockage(const wire::ip_address& host, syn_level tried, instant now) {
    entry& cached = find_or_make(host, now);
    if (tried < cached.known.first_level || (cached.failures != 0 && now - cached.failed < failure_spacing)) {
        return;
    }
    cached.failed = now;
    if (++cached.failures == failures_to_give_up) {
        cached.known.first_level = static_cast<syn_level>(static_cast<uint8_t>(tried) + 1);
        cached.failures = 0;
    }
}

}  // namespace aceline::ecn
