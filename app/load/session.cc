#include "app/load/session.h"

#include "tcp/stack.h"

namespace aceline::load {
namespace {

uint64_t times(uint64_t bytes, uint64_t count) {
    uint64_t product = 0;
    return __builtin_mul_overflow(bytes, count, &product) ? endless : product;
}

}  // namespace

session::session(party& owner, bool as_client, uint8_t first_byte)
    : owner_(owner),
      leg_(owner.stack_, *this, owner.profile_),
      opened_(now()),
      outgoing_(first_byte),
      is_client_(as_client) {}

instant session::now() const {
    return owner_.stack_.now();
}

void session::connect(const packet::path& route) {
    leg_.connect(route, {.segment_limit = talk().segment_limit});
}

void session::accept(const tcp::segment& syn, const packet::path& reply) {
    leg_.listen(syn, reply);
    leg_.accept({.segment_limit = talk().segment_limit});
}

void session::on_established(tcp::connection& /*leg*/) {
    ++owner_.results_.established;
    --owner_.opening_count_;
    phase_ = phase::talking;
    if (is_client_) {
        owner_.results_.connect_time.add(now() - opened_);
        begin_exchange();
    } else if (talk().duplex || talk().request == 0) {
        exchanges_ = 1;
        owed_ = talk().response;
    }
    advance();
}

void session::on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) {
    const uint64_t before = received_;
    for (const packet::slice& part : payload) {
        if (talk().verify && part.size() != 0) {
            if (received_ == 0) {
                incoming_ = service::pattern(part.data()[0]);
            }
            corrupted_ = corrupted_ || !incoming_.matches(part.bytes());
        }
        received_ += part.size();
    }
    owner_.results_.bytes_received += received_ - before;
    const uint64_t most =
        is_client_ ? times(talk().response, exchanges_) : times(talk().request, talk().exchanges);
    corrupted_ = corrupted_ || (talk().verify && received_ > most);
    if (corrupted_) {
        leg_.abort();
        return;
    }
    if (!is_client_) {
        answer_requests();
    }
    advance();
}

void session::on_send_progress(tcp::connection& /*leg*/) {
    owner_.results_.bytes_sent += std::exchange(uncounted_, leg_.unsent()) - leg_.unsent();
    advance();
}

void session::answer_requests() {
    if (talk().duplex || talk().request == 0 || received_ < times(talk().request, exchanges_ + 1)) {
        return;
    }
    const uint64_t whole = received_ / talk().request - exchanges_;
    exchanges_ += whole;
    owner_.results_.exchanges += whole;
    owed_ = talk().response == endless ? endless : owed_ + talk().response * whole;
}

void session::on_fin(tcp::connection& /*leg*/) {
    peer_closed_ = true;
    if (is_client_ && talk().response == 0 && talk().request != 0 && phase_ == phase::closing) {
        record_transfer();
    }
    if (is_client_ || owed_ == endless) {
        close();
    } else {
        advance();
    }
}

void session::begin_exchange() {
    phase_ = phase::talking;
    ++exchanges_;
    owed_ = talk().request;
    exchange_began_ = now();
}

void session::end_exchange() {
    if (talk().response != 0) {
        ++owner_.results_.exchanges;
        owner_.results_.exchange_time.add(now() - exchange_began_);
    }
    const bool more = exchanges_ < talk().exchanges && talk().request != 0 && !talk().duplex;
    if (!more && talk().response != 0) {
        record_transfer();
    }
    const duration wait = more ? talk().pause : talk().linger;
    if (stopping_ || (!more && wait == 0s)) {
        close();
    } else if (wait == 0s) {
        begin_exchange();
    } else {
        phase_ = more ? phase::pausing : phase::lingering;
        if (wait != forever) {
            owner_.timers_.arm(*this, now() + wait);
        }
    }
}

void session::advance() {
    while (phase_ == phase::talking) {
        write_what_is_owed();
        if (!is_client_) {
            if (peer_closed_ && owed_ == 0) {
                close();
            }
            return;
        }
        if (stopping_ && (owed_ == endless || (owed_ == 0 && talk().response == endless))) {
            close();
        } else if (owed_ == 0 && received_ >= times(talk().response, exchanges_)) {
            end_exchange();
        } else {
            return;
        }
    }
}

void session::write_what_is_owed() {
    if (owed_ == 0) {
        return;
    }
    // Whole segments only, so that no short one is sent in mid-stream.
    const uint32_t segment = leg_.segment_payload();
    const uint32_t longest_run = service::pattern::period / segment * segment;
    const uint32_t ahead = talk().write_ahead;
    const uint32_t room = std::min(leg_.send_room(), ahead - std::min(ahead, leg_.unsent()));
    uint64_t left = std::min(owed_, (uint64_t{room} + segment - 1) / segment * segment);
    owner_.results_.bytes_written += left;
    uncounted_ += left;
    owed_ -= owed_ == endless ? 0 : left;
    while (left > 0) {
        const auto length = static_cast<uint32_t>(std::min<uint64_t>(left, longest_run));
        leg_.write(packet::slice::of_constant(outgoing_.take(length)));
        left -= length;
    }
}

void session::stop() {
    stopping_ = true;
    if (phase_ == phase::pausing || phase_ == phase::lingering) {
        close();
    } else {
        advance();
    }
}

void session::on_timer() {
    if (phase_ == phase::lingering) {
        close();
    } else {
        begin_exchange();
        advance();
    }
}

void session::close() {
    if (phase_ != phase::closing) {
        phase_ = phase::closing;
        cancel();
        leg_.shutdown();
    }
}

void session::record_transfer() {
    results& tally = owner_.results_;
    const duration took = now() - opened_;
    ++tally.transfers;
    tally.transfer_time_sum += took;
    tally.longest_transfer = std::max(tally.longest_transfer, took);
}

// A server cannot know when its client was told to stop, so it asks only for whole requests.
bool session::got_all_that_was_due() const {
    if (!is_client_) {
        return talk().request == endless || talk().request == 0 ||
               (received_ != 0 && received_ % talk().request == 0);
    }
    if (talk().response == endless || talk().request == endless) {
        return stopping_;
    }
    const bool said_all = exchanges_ >= talk().exchanges || talk().request == 0 || talk().duplex || stopping_;
    return said_all && owed_ == 0 && received_ >= times(talk().response, exchanges_);
}

void session::on_closed(tcp::connection& /*leg*/, tcp::close_reason reason) {
    results& tally = owner_.results_;
    if (corrupted_) {
        ++tally.corrupted;
    } else if (reason != tcp::close_reason::finished) {
        ++tally.broken[reason];
    } else {
        ++(got_all_that_was_due() ? tally.completed : tally.truncated);
    }
    tcp::leg_report last = leg_.report();
    tally.closed_totals.add(last);
    if (tally.closed.size() < results::most_kept) {
        tally.closed.push_back(std::move(last));
    }
    owner_.opening_count_ -= phase_ == phase::opening ? 1 : 0;
    owner_.remove_session(*this);
}

}  // namespace aceline::load
