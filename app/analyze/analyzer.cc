#include "app/analyze/analyzer.h"

namespace aceline::analyze {
namespace {

constexpr size_t most_closed = 4096;
constexpr size_t most_vantages = 64;  // of one connection; bounds the work for each frame
constexpr uint64_t frames_between_progress = 4096;
constexpr duration handshake_timeout = 3min;  // above the longest pause between SYNs
constexpr duration idle_timeout = 3h;         // above the usual keepalive

wire::flow_key key_of(const segment& sent) {
    const wire::endpoint source = sent.source();
    const wire::endpoint destination = sent.destination();
    const auto [low, high] = std::minmax(source, destination);
    return {low.address, high.address, low.port, high.port};
}

}  // namespace

analyzer::analyzer(const settings& config, result_sink& results, const secret& key)
    : config_(config), results_(results), recent_(key), syns_(key), index_(0, wire::flow_hasher(key)) {}

void analyzer::read(drivers::capture_reader& capture, const std::function<void()>& on_progress) {
    drivers::capture_record record;
    segment decoded;
    while (capture.next(record)) {
        const frame_kind kind = decode(record, decoded);
        summary_.kinds.add(kind);
        if (kind == frame_kind::tcp) {
            decoded.repeats = recent_.check(decoded);
            add(decoded, capture);
        }
        if (record.frame >= next_expiry_frame_) {
            expire(record.time, capture);
            // So that the sweeps cost a constant for each frame.
            next_expiry_frame_ = record.frame + most_closed + open_.size();
        }
        if (on_progress && record.frame % frames_between_progress == 0) {
            on_progress();
        }
    }
}

void analyzer::add(const segment& sent, const drivers::capture_reader& capture) {
    const wire::flow_key key = key_of(sent);
    if (sent.is_syn() && !index_.contains(key) && syns_.add(key, sent)) {
        return;
    }
    if (!syns_.empty()) {
        for (const segment& syn : syns_.take(key)) {
            add_to_connection(key, syn, capture);
        }
    }
    add_to_connection(key, sent, capture);
}

void analyzer::hand_on_oldest_syns(const drivers::capture_reader& capture) {
    const wire::flow_key key = syns_.oldest_key();
    for (const segment& syn : syns_.take(key)) {
        add_to_connection(key, syn, capture);
    }
    // One connection for each vantage, and all at the end of the list.
    auto first = open_.end();
    while (first != open_.begin() && std::prev(first)->key == key) {
        --first;
    }
    while (first != open_.end()) {
        hand_on(first++, capture);
    }
}

void analyzer::add_to_connection(const wire::flow_key& key, const segment& sent,
                                 const drivers::capture_reader& capture) {
    const auto found = find_or_open(key, sent, capture);
    found->state.add(sent);
    if (found->state.closed() != found->closed) {
        entries& from = found->closed ? closed_ : open_;
        entries& to = found->closed ? open_ : closed_;
        to.splice(to.end(), from, found);
        found->closed = !found->closed;
    }
    if (closed_.size() > most_closed) {
        hand_on(closed_.begin(), capture);
    }
}

analyzer::entries::iterator analyzer::find_or_open(const wire::flow_key& key, const segment& sent,
                                                   const drivers::capture_reader& capture) {
    std::optional<entries::iterator> best;
    auto best_match = connection::match::none;
    size_t vantages = 0;
    for (auto [each, end] = index_.equal_range(key); each != end; ++each, ++vantages) {
        if (const connection::match match = each->second->state.matches(sent); !best || match > best_match) {
            best = each->second;
            best_match = match;
        }
    }
    const bool matched = best_match != connection::match::none;
    if (matched && !(*best)->state.is_replaced_by(sent)) {
        return *best;
    }
    if (matched || vantages == most_vantages) {
        hand_on(*best, capture);
    }
    const auto opened = open_.insert(open_.end(), {connection(sent, config_), key});
    index_.emplace(key, opened);
    return opened;
}

void analyzer::expire(instant now, const drivers::capture_reader& capture) {
    while (!syns_.empty() && now - syns_.oldest_last_time() > handshake_timeout) {
        hand_on_oldest_syns(capture);
    }
    for (auto next = open_.begin(); next != open_.end();) {
        const auto each = next++;
        if (now - each->state.last_time() > (each->state.established() ? idle_timeout : handshake_timeout)) {
            hand_on(each, capture);
        }
    }
}

void analyzer::hand_on(entries::iterator ended, const drivers::capture_reader& capture) {
    if (!ended->state.is_stray()) {
        connection_result result = ended->state.conclude();
        result.interface_name = capture.interface_name(result.seen_at.interface);
        ++summary_.connections;
        summary_.violations += result.count(severity::violation);
        summary_.warnings += result.count(severity::warning);
        results_.add(result);
    }
    const auto [first, end] = index_.equal_range(ended->key);
    index_.erase(std::find_if(first, end, [&](const auto& each) { return &*each.second == &*ended; }));
    (ended->closed ? closed_ : open_).erase(ended);
}

const capture_summary& analyzer::finish(const drivers::capture_reader& capture, bool cut_short) {
    for (entry& each : closed_) {
        each.closed = false;
    }
    open_.splice(open_.end(), closed_);
    open_.sort([](const entry& one, const entry& other) {
        return one.state.first_frame() < other.state.first_frame();
    });
    while (!open_.empty() || !syns_.empty()) {
        if (!syns_.empty() &&
            (open_.empty() || syns_.oldest_first_frame() < open_.front().state.first_frame())) {
            hand_on_oldest_syns(capture);
        } else {
            hand_on(open_.begin(), capture);
        }
    }
    summary_.frames = capture.frames();
    summary_.cut_short = cut_short;
    results_.finish(summary_);
    return summary_;
}

}  // namespace aceline::analyze
