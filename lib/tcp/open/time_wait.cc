#include "tcp/open/time_wait.h"

#include "tcp/environment.h"

namespace aceline::tcp {

time_wait_record& time_wait_table::begin(const packet::path& route) {
    while (size_ >= std::max(env_.limits.time_wait, 1U)) {
        env_.count(counter::time_wait_overflows);
        end(records_.front());
    }
    time_wait_record& record = *env_.memory.make<time_wait_record>(route);
    record.since = env_.coarse_now;
    env_.table.insert(record);
    records_.push_back(record);
    ++size_;
    return record;
}

void time_wait_table::end(time_wait_record& record) {
    env_.table.erase(record);
    env_.memory.destroy(&record);
    --size_;
    // The oldest records are long out of the cache, and go one after another.
    if (!records_.empty()) {
        env_.table.prefetch_bucket(records_.front().route().hash);
        if (const time_wait_record* second = records_.after(records_.front())) {
            prefetch_to_write(second);
            prefetch_to_write(&second->since);
        }
    }
}

void time_wait_table::reuse(time_wait_record& record) {
    env_.count(counter::time_wait_reused);
    env_.isns.on_reuse(record.key(), record.snd_nxt);
    end(record);
}

instant time_wait_table::next_deadline() const {
    return records_.empty()
               ? never
               : env_.now + time_wait_record::lifetime - env_.coarse_now.since(records_.front().since);
}

void time_wait_table::clear() {
    while (!records_.empty()) {
        end(records_.front());
    }
}

void time_wait_table::expire() {
    while (!records_.empty() && env_.coarse_now.since(records_.front().since) >= time_wait_record::lifetime) {
        end(records_.front());
    }
}

// Once the timestamp clock has moved on, PAWS keeps the old connection's segments out of the new one.
bool time_wait_table::may_reuse(const table_entry& entry) const {
    if (!entry.in_time_wait()) {
        return false;
    }
    const auto& record = static_cast<const time_wait_record&>(entry);
    return record.timestamps && env_.coarse_now.since(record.since) >= 10ms;
}

bool time_wait_table::receive(time_wait_record& record, const segment& arrived) {
    namespace flag = wire::tcp_flag;
    const wire::tcp_header& header = arrived.header;
    if (arrived.opens()) {
        // RFC 6191 section 2.
        const bool stamped = header.options.has(wire::tcp_option::timestamps);
        const bool newer = stamped && record.timestamps && header.options.timestamp != record.peer_timestamp
                               ? timestamp_before(record.peer_timestamp, header.options.timestamp)
                               : (stamped && !record.timestamps) || !header.seq.before(record.rcv_nxt);
        if (newer) {
            reuse(record);
            return false;
        }
        record.answered_syn = true;
    }
    env_.count(counter::drop_closed, arrived.marks.packets);
    // A new connection resets our answer to its SYN, and could otherwise not open until TIME-WAIT is over.
    if (header.has(flag::rst) && record.answered_syn && header.seq == record.rcv_nxt) {
        reuse(record);
        return true;
    }
    // No other reset cuts it short (RFC 1337), and an ACK needs no answer.
    if (header.has(flag::rst) || arrived.end() == header.seq) {
        return true;
    }
    if (header.has(flag::fin) && arrived.end() == record.rcv_nxt) {
        record.since = env_.coarse_now;
        records_.push_back(record);
    }
    wire::tcp_header ack{
        .seq = record.snd_nxt, .ack = record.rcv_nxt, .flags = flag::ack, .window = record.window};
    ack.set_ace(record.ace);
    if (record.timestamps) {
        ack.options.present = wire::tcp_option::timestamps;
        ack.options.timestamp = env_.coarse_now.raw + record.timestamp_offset;
        ack.options.timestamp_echo = record.peer_timestamp;
    }
    if (record.has_option) {
        ack.options.present |= wire::tcp_option::accecn;
        ack.options.accecn = {.values = record.option_values, .field_count = 3};
    }
    if (env_.may_answer_stranger()) {
        env_.send_stateless(record.route(), ack);
    }
    return true;
}

}  // namespace aceline::tcp
