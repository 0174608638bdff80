// The stack's part that keeps TIME-WAIT (RFC 9293 section 3.6.1).
#include "tcp/time_wait.h"

#include "tcp/stack.h"

namespace aceline::tcp {

time_wait_record& stack::begin_time_wait(const packet::path& route) {
    while (time_wait_count_ >= std::max(limits_.time_wait, 1U)) {
        count(counter::time_wait_overflows);
        end_time_wait(time_waits_.front());
    }
    time_wait_record& record = *memory_.make<time_wait_record>(route);
    record.since = coarse_now_;
    table_.insert(record);
    time_waits_.push_back(record);
    ++time_wait_count_;
    return record;
}

void stack::end_time_wait(time_wait_record& record) {
    table_.erase(record);
    memory_.destroy(&record);
    --time_wait_count_;
    // The oldest records are long out of the cache, and go one after another.
    if (!time_waits_.empty()) {
        table_.prefetch_bucket(time_waits_.front().route().hash);
        if (const time_wait_record* second = time_waits_.after(time_waits_.front())) {
            prefetch_to_write(second);
            prefetch_to_write(&second->since);
        }
    }
}

void stack::end_time_wait(const wire::flow_key& key) {
    if (table_entry* entry = table_.find(key, hash_of(key)); entry != nullptr && entry->in_time_wait()) {
        reuse_time_wait(static_cast<time_wait_record&>(*entry));
    }
}

void stack::reuse_time_wait(time_wait_record& record) {
    count(counter::time_wait_reused);
    last_reused_ = {record.key(), record.send_next};
    end_time_wait(record);
}

void stack::expire_time_waits() {
    while (!time_waits_.empty() &&
           coarse_now_.since(time_waits_.front().since) >= time_wait_record::lifetime) {
        end_time_wait(time_waits_.front());
    }
}

// Once the timestamp clock has moved on, PAWS keeps the old connection's segments out of the new one.
bool stack::available(const wire::flow_key& key) const {
    const table_entry* entry = table_.find(key, hash_of(key));
    if (entry == nullptr || !entry->in_time_wait()) {
        return entry == nullptr;
    }
    const auto& record = static_cast<const time_wait_record&>(*entry);
    return record.timestamps && coarse_now_.since(record.since) >= 10ms;
}

bool stack::receive_in_time_wait(time_wait_record& record, const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if (arrived.opens()) {
        // RFC 6191 section 2.
        const bool stamped = header.options.has(wire::tcp_option::timestamps);
        const bool newer = stamped && record.timestamps && header.options.timestamp != record.peer_timestamp
                               ? timestamp_before(record.peer_timestamp, header.options.timestamp)
                               : (stamped && !record.timestamps) || !header.seq.before(record.receive_next);
        if (newer) {
            reuse_time_wait(record);
            return false;
        }
    }
    count(counter::drop_closed, arrived.marks.packets);
    // A reset does not cut it short (RFC 1337), and an ACK needs no answer.
    if (header.has(flag::rst) || arrived.end() == header.seq) {
        return true;
    }
    if (header.has(flag::fin) && arrived.end() == record.receive_next) {
        record.since = coarse_now_;
        time_waits_.push_back(record);
    }
    wire::tcp_header ack{
        .seq = record.send_next, .ack = record.receive_next, .flags = flag::ack, .window = record.window};
    ack.set_ace(record.ace);
    if (record.timestamps) {
        ack.options.present = wire::tcp_option::timestamps;
        ack.options.timestamp = coarse_now_.raw + record.timestamp_offset;
        ack.options.timestamp_echo = record.peer_timestamp;
    }
    if (record.has_option) {
        ack.options.present |= wire::tcp_option::accecn;
        ack.options.accecn = {.values = record.option_values, .field_count = 3};
    }
    if (may_answer_stranger()) {
        send_stateless(record.route(), ack);
    }
    return true;
}

}  // namespace aceline::tcp
