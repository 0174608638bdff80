// Sorts a capture's frames into connections, and hands each on when it has ended.
#pragma once

#include <functional>
#include <list>
#include <unordered_map>

#include "app/analyze/connection.h"
#include "app/analyze/waiting_syns.h"

namespace aceline::analyze {

class analyzer {
public:
    // `key` keeps a crafted file from making every flow collide.
    analyzer(const settings& config, result_sink& results, const secret& key);

    // Reads to the end, calling `on_progress` now and then. If that throws, finish() still gives the results
    // so far.
    void read(drivers::capture_reader& capture, const std::function<void()>& on_progress = {});
    // Hands on the connections that are left, in the order of their first frames, and then the summary.
    const capture_summary& finish(const drivers::capture_reader& capture, bool cut_short);

    size_t connections_held() const { return open_.size() + closed_.size() + syns_.size(); }

private:
    struct entry {
        connection state;
        wire::flow_key key;
        bool closed = false;
    };
    using entries = std::list<entry>;

    void add(const segment& sent, const drivers::capture_reader& capture);
    void add_to_connection(const wire::flow_key& key, const segment& sent,
                           const drivers::capture_reader& capture);
    void hand_on_oldest_syns(const drivers::capture_reader& capture);
    entries::iterator find_or_open(const wire::flow_key& key, const segment& sent,
                                   const drivers::capture_reader& capture);
    void expire(instant now, const drivers::capture_reader& capture);
    void hand_on(entries::iterator ended, const drivers::capture_reader& capture);

    settings config_;
    result_sink& results_;
    capture_summary summary_;
    recent_frames recent_;
    waiting_syns syns_;
    entries open_;
    entries closed_;  // oldest first; kept a while for the packets that follow a close
    // Several connections share a key when the capture shows them at several points.
    std::unordered_multimap<wire::flow_key, entries::iterator, wire::flow_hasher> index_;
    uint64_t next_expiry_frame_ = 0;
};

}  // namespace aceline::analyze
