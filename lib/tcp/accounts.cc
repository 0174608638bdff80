#include "tcp/accounts.h"

#include <bit>
#include <utility>

namespace aceline::tcp {

account_table::account_table(uint32_t most_flows, const secret& key, std::pmr::memory_resource& memory)
    : hash_of_(key), buckets_(std::bit_ceil(most_flows / 4), &memory) {
    // Reserved pages cost nothing until a client uses them. A displaced flow lasts until the end of its poll.
    entries_.reserve(size_t{most_flows} + 256);
    entries_.emplace_back();
}

size_t account_table::bucket_of(const client_key& client) const {
    const wire::flow_key fields{.remote_address = client.address,
                                .local_port = static_cast<uint16_t>(client.subscriber >> 16),
                                .remote_port = static_cast<uint16_t>(client.subscriber),
                                .zone = client.zone};
    return hash_of_(fields) & (buckets_.size() - 1);
}

uint32_t account_table::index_of(const client_key& client) const {
    uint32_t index = buckets_[bucket_of(client)];
    while (index != 0 && entries_[index].client != client) {
        index = entries_[index].next;
    }
    return index;
}

account account_table::find(const client_key& client) const {
    const uint32_t index = index_of(client);
    return index != 0 ? entries_[index].totals : account{};
}

account_id account_table::open(const client_key& client) {
    uint32_t index = index_of(client);
    if (index == 0) {
        if (first_free_ == 0) {
            first_free_ = static_cast<uint32_t>(entries_.size());
            entries_.emplace_back();
        }
        index = std::exchange(first_free_, entries_[first_free_].next);
        entries_[index] = {.client = client, .next = std::exchange(buckets_[bucket_of(client)], index)};
        ++clients_;
    }
    ++entries_[index].references;
    return account_id{index};
}

void account_table::release(account_id id) {
    const auto index = static_cast<uint32_t>(id);
    if (id == account_id::own || --entries_[index].references != 0) {
        return;
    }
    uint32_t* link = &buckets_[bucket_of(entries_[index].client)];
    while (*link != index) {
        link = &entries_[*link].next;
    }
    *link = std::exchange(entries_[index].next, std::exchange(first_free_, index));
    --clients_;
}

}  // namespace aceline::tcp
