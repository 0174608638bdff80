#include "app/analyze/copies.h"

#include "base/random.h"
#include "ecn/handshake.h"

namespace aceline::analyze {
namespace {

constexpr size_t frames_remembered = 1 << 14;
constexpr size_t longest_search = 16;
// Below the first retransmission timeout of a SYN.
constexpr duration longest_lag = 900ms;

}  // namespace

recent_frames::recent_frames(const secret& key)
    : key_(key), ring_(frames_remembered), buckets_(frames_remembered) {}

uint64_t recent_frames::hash_of(const segment& sent) const {
    uint64_t hash = key_.key[0];
    const auto mix = [&](uint64_t high, uint64_t low) {
        hash = fold_multiply(hash ^ high << 32 ^ low, key_.key[1] ^ 0x9e3779b97f4a7c15);
    };
    const wire::tcp_header& tcp = sent.tcp;
    const vantage& point = sent.seen_at;
    for (const wire::ip_address* address : {&sent.ip.source, &sent.ip.destination}) {
        mix(0, address->words[0]);
        mix(0, address->words[1]);
    }
    mix(tcp.seq.raw, tcp.ack.raw);
    mix(uint32_t{tcp.source_port} << 16 | tcp.destination_port, uint32_t{tcp.flags} << 16 | tcp.window);
    mix(sent.payload, sent.ip_id);
    mix(point.interface, point.device_index);
    mix(uint32_t{point.vlans[0]} << 16 | point.vlans[1], point.virtual_network);
    mix(point.encapsulations, static_cast<uint32_t>(point.way));
    if (tcp.options.has(wire::tcp_option::timestamps)) {
        mix(tcp.options.timestamp, tcp.options.timestamp_echo);
    }
    for (const wire::sack_block& block : tcp.options.sack_blocks()) {
        mix(block.start.raw, block.end.raw);
    }
    return hash;
}

repetition recent_frames::check(const segment& sent) {
    const uint64_t hash = hash_of(sent);
    uint64_t& newest = buckets_[hash % buckets_.size()];
    const bool takes_sequence = sent.end() != sent.tcp.seq;
    uint64_t number = newest;
    for (size_t left = longest_search; left != 0 && number != 0 && count_ - number < ring_.size(); --left) {
        entry& first = ring_[number % ring_.size()];
        const duration lag = std::chrono::abs(sent.time - first.time);
        if (first.hash == hash && !first.spent && lag <= longest_lag &&
            ecn::is_valid_transition(first.ecn, sent.ip.ecn)) {
            // Without a field that differs from packet to packet, a third frame like it may be a new packet.
            first.spent =
                sent.ip_id == 0 && !(takes_sequence && sent.tcp.options.has(wire::tcp_option::timestamps));
            const bool certain = first.hop_limit != sent.ip.hop_limit || (takes_sequence && lag == 0s);
            return certain ? repetition::certain : repetition::possible;
        }
        number = first.earlier;
    }
    ring_[++count_ % ring_.size()] = {hash, sent.time, newest, sent.ip.hop_limit, sent.ip.ecn};
    newest = count_;
    return repetition::none;
}

bool copy_filter::is_copy(size_t from, const segment& sent) {
    std::optional<seq32>& next = run_continues_at_[from];
    const bool takes_sequence = sent.end() != sent.tcp.seq;
    if (sent.repeats == repetition::none) {
        next = takes_sequence && !next ? sent.tcp.seq : next;
        return false;
    }
    if (copies_ != 0 || sent.repeats == repetition::certain || (takes_sequence && next == sent.tcp.seq)) {
        ++copies_;
        return true;
    }
    next = takes_sequence ? sent.end() : next;
    return false;
}

}  // namespace aceline::analyze
