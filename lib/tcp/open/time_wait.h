// TIME-WAIT (RFC 9293 section 3.6.1).
#pragma once

#include "base/archive.h"
#include "base/intrusive_list.h"
#include "base/seq32.h"
#include "tcp/coarse_time.h"
#include "tcp/flow_table.h"
#include "tcp/segment.h"
#include "wire/rss.h"

namespace aceline::tcp {

class snapshot;
struct environment;

// All that is kept of a connection in TIME-WAIT.
struct time_wait_record final : table_entry, list_hook<time_wait_record> {
    static constexpr duration lifetime = 60s;

    explicit time_wait_record(const packet::path& route) : table_entry(true) { route_ = route; }

    coarse_time since;
    seq32 snd_nxt;
    seq32 rcv_nxt;
    uint32_t timestamp_offset = 0;
    uint32_t peer_timestamp = 0;
    uint16_t window = 0;
    uint8_t ace = 0;
    bool timestamps : 1 = false;
    bool has_option : 1 = false;
    bool answered_syn : 1 = false;
    // If the last ACK is lost, only its repeat can tell of the last marked bytes. Untouched without
    // `has_option`.
    std::array<uint32_t, 3> option_values;

    void persist(archive& ar) {
        ar.field(1, since);
        ar.field(2, snd_nxt);
        ar.field(3, rcv_nxt);
        ar.field(4, timestamp_offset);
        ar.field(5, peer_timestamp);
        ar.field(6, window);
        ar.field(7, ace);
        timestamps = ar.value(8, timestamps);
        answered_syn = ar.value(9, answered_syn);
        ar.record(10, has_option, [&] {
            has_option = true;
            ar.field(1, option_values[0]);
            ar.field(2, option_values[1]);
            ar.field(3, option_values[2]);
        });
    }
};

// The records are in the flow table too, beside the connections.
class time_wait_table {
public:
    explicit time_wait_table(environment& env) : env_(env) {}

    uint32_t size() const { return size_; }
    // At the limit, the oldest record is evicted.
    time_wait_record& begin(const packet::path& route);
    // False if a new SYN has ended the record, and so is a segment of no connection.
    bool receive(time_wait_record& record, const segment& arrived);
    // Whether the entry is a record that we may end in order to dial the same peer again.
    bool may_reuse(const table_entry& entry) const;
    void reuse(time_wait_record& record);

    instant next_deadline() const;
    void expire();
    void clear();

    template <class Visit>
    void for_each(Visit visit) {
        for (auto* record = records_.empty() ? nullptr : &records_.front(); record != nullptr;
             record = records_.after(*record)) {
            visit(*record);
        }
    }
    static void freeze(snapshot& ar, time_wait_record& record);
    // Skips a record that belongs to another worker. After the last, call sort_by_age().
    void restore(snapshot& ar, wire::worker_place place);
    void sort_by_age();

private:
    void end(time_wait_record& record);

    environment& env_;
    intrusive_list<time_wait_record> records_;  // oldest first
    uint32_t size_ = 0;
};

}  // namespace aceline::tcp
