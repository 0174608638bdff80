// How long a sender has had timeouts without progress. Meanwhile it is on the worker's list of stalled
// connections, whose buffers are the first to be reclaimed.
#pragma once

#include <algorithm>

#include "base/archive.h"
#include "base/intrusive_list.h"
#include "base/time.h"

namespace aceline::tcp {

class context;

class stall : public list_hook<stall> {
public:
    explicit stall(context& leg) : leg_(leg) {}

    context& leg() const { return leg_; }
    // `never` unless a timer has fired since data was last acknowledged.
    instant since() const { return since_; }

    // A timer fired. Returns how long the peer has left us without an answer.
    duration on_timeout(instant now) {
        unanswered_since_ = std::min(unanswered_since_, now);
        return now - unanswered_since_;
    }
    void enlist(intrusive_list<stall>& stalled, instant now) {
        if (!linked()) {
            since_ = now;
            stalled.push_back(*this);
        }
    }
    // A peer that keeps its window shut answers, although it lets nothing advance.
    void on_ack(bool advanced, bool window_shut) {
        if (advanced) {
            unlink();
            since_ = never;
        }
        if (advanced || window_shut) {
            unanswered_since_ = never;
        }
    }

    // Not stored: since_. The next timeout puts it on the list again.
    void persist(archive& ar) { ar.field(1, unanswered_since_, never); }

private:
    context& leg_;
    instant since_ = never;
    instant unanswered_since_ = never;
};

}  // namespace aceline::tcp
