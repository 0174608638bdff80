// What each client holds of one worker's buffers and flows. A client is a subscriber, or else an address.
#pragma once

#include <memory_resource>
#include <vector>

#include "wire/flow_key.h"

namespace aceline::tcp {

struct client_key {
    wire::ip_address address;
    wire::zone_id zone;
    uint32_t subscriber = 0;  // counted from 1 on the zone's port; 0 if the address names the client

    static client_key of_subscriber(uint16_t port, uint32_t number) {
        return {{}, wire::zone_id::of(port, {}), number};
    }
    // An IPv6 host can choose any address of its /64, so all of them are one client.
    static client_key of_peer(const wire::flow_key& leg) {
        const wire::ip_address& peer = leg.remote_address;
        return {peer.is_v4() ? peer : wire::ip_address{{peer.words[0], 0}}, leg.zone};
    }
    friend bool operator==(const client_key&, const client_key&) = default;
};

// `own` is for the connections that serve no client, such as health checks.
enum class account_id : uint32_t { own };

struct account {
    uint32_t flows = 0;
    uint32_t held = 0;       // buffers in queues
    uint32_t promised = 0;   // buffers that open windows are expected to fill
    uint32_t busy_legs = 0;  // those that are receiving a stream

    uint32_t claimed() const { return held + promised; }
};

// An account lasts for as long as a connection refers to it. The table is sized once, so it never stalls to
// grow.
class account_table {
public:
    account_table(uint32_t most_flows, const secret& key, std::pmr::memory_resource& memory);

    account& operator[](account_id id) { return entries_[static_cast<uint32_t>(id)].totals; }
    const account& operator[](account_id id) const { return entries_[static_cast<uint32_t>(id)].totals; }
    // All zero for a client that has no account.
    account find(const client_key& client) const;
    uint32_t clients() const { return clients_; }

    // Each call of open() or retain() is matched by one of release().
    account_id open(const client_key& client);
    void retain(account_id id) { ++entries_[static_cast<uint32_t>(id)].references; }
    void release(account_id id);

private:
    // Entry 0 is account_id::own. It is on no chain, so 0 also ends one.
    struct entry {
        client_key client;
        account totals;
        uint32_t references = 0;
        uint32_t next = 0;  // in its bucket, or among the free entries
    };

    size_t bucket_of(const client_key& client) const;
    uint32_t index_of(const client_key& client) const;

    wire::flow_hasher hash_of_;
    std::pmr::vector<uint32_t> buckets_;
    std::vector<entry> entries_;
    uint32_t first_free_ = 0;
    uint32_t clients_ = 0;
};

}  // namespace aceline::tcp
