// How one worker's packet buffers are shared among its clients. A claim is what is held in queues, plus what
// open windows are expected to bring. docs/windows.md has the levels as a table.
#pragma once

#include <algorithm>
#include <cstdint>
#include <utility>

#include "base/time.h"
#include "tcp/accounts.h"

namespace aceline::tcp {

class buffer_budget {
public:
    // What a flow may hold however scarce buffers are, so that it keeps moving.
    static constexpr uint32_t assured_buffers = 4;
    // A sender's first flight (RFC 6928). No window opens with less, and so much of each is not counted as
    // promised: most connections are idle, and there are more of them than buffers.
    static constexpr uint32_t first_flight = 10;
    // An outage can last some seconds, and a slow reader opens its window only once it has read a good part
    // of its buffer. Neither must cost a flow its buffers.
    static constexpr duration reclaim_after = 20s;

    buffer_budget(uint32_t limit, account_table accounts) : limit_(limit), accounts_(std::move(accounts)) {}
    void set_limit(uint32_t limit) { limit_ = limit; }

    account_table& accounts() { return accounts_; }
    const account_table& accounts() const { return accounts_; }
    uint32_t limit() const { return limit_; }
    uint32_t held() const { return held_; }
    uint32_t promised() const { return promised_; }

    // A connection keeps `charged`, which is what it last reported.
    void set_held(account_id id, uint32_t& charged, uint32_t buffers) {
        if (charged != buffers) {
            change(id, &account::held, held_, buffers - std::exchange(charged, buffers));
        }
    }
    void set_promised(account_id id, uint32_t& charged, uint32_t buffers) {
        if (charged != buffers) {
            change(id, &account::promised, promised_, buffers - std::exchange(charged, buffers));
        }
    }

    // What a leg may claim beyond the `leg_claim` that it has.
    uint32_t room_for(account_id id, uint32_t leg_claim) const {
        const uint32_t claimed = held_ + promised_;
        return claimed < limit_ / 4 ? limit_ / 2 - claimed : contended_room(accounts_[id], leg_claim);
    }
    // The most buffers that a new connection's first window may stand for.
    uint32_t opening_window(account_id id) const;
    // Whether a leg has less than it would if clients, and then their legs, shared equally.
    bool is_below_share(account_id id, uint32_t leg_claim) const {
        return leg_claim < equal_share() / std::max(accounts_[id].busy_legs, 1U);
    }

    // Windows have been promised that cannot all be kept, and this client's data must give way.
    bool is_overdrawn(account_id id) const {
        return held_ >= part(overdrawn) && accounts_[id].held > equal_share();
    }
    bool spent() const { return held_ >= limit_; }
    // A further flow of this client would get next to no window.
    bool has_had_its_share(const account& client) const {
        return held_ >= part(scarce) && holds_much(client);
    }
    // A further flow of this client could not be given even its first flight.
    bool must_refuse(const account& client) const;
    // Whether the client holds about as much as the average one, or more. Some client always does.
    bool holds_much(const account& client) const {
        return client.held != 0 && uint64_t{client.held} * claimants_ >= held_ - held_ / 8;
    }

    // A client below its fair share was refused buffers. The stack then reclaims some from others.
    void note_shortage() { shortage_ = true; }
    bool take_shortage() { return std::exchange(shortage_, false); }

private:
    // Levels, in 32nds of the limit.
    static constexpr uint32_t scarce = 24;
    static constexpr uint32_t reserve_begins = 28;    // up to here, anyone may claim
    static constexpr uint32_t leg_reserve_ends = 29;  // up to here, a leg below its share
    static constexpr uint32_t overdrawn = 30;
    static constexpr uint32_t reserve_ends = 32;  // up to here, a client below its share

    uint32_t part(uint32_t level) const { return static_cast<uint32_t>(uint64_t{limit_} * level / 32); }
    uint32_t equal_share() const { return part(reserve_begins) / std::max(claimants_, 1U); }
    uint32_t contended_room(const account& client, uint32_t leg_claim) const;

    // `difference` wraps when it stands for a decrease.
    void change(account_id id, uint32_t account::* field, uint32_t& total, uint32_t difference) {
        account& client = accounts_[id];
        claimants_ -= client.claimed() != 0 ? 1 : 0;
        client.*field += difference;
        claimants_ += client.claimed() != 0 ? 1 : 0;
        total += difference;
    }

    uint32_t limit_;
    uint32_t held_ = 0;
    uint32_t promised_ = 0;
    uint32_t claimants_ = 0;  // accounts with a claim
    bool shortage_ = false;
    account_table accounts_;
};

}  // namespace aceline::tcp
