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
      allowance_(talk().bytes_per_second > 0 ? 0 : endless),
      response_(talk().request_is_size ? 0 : talk().response),
      opened_(now()),
      outgoing_(first_byte),
      is_client_(as_client) {}

instant session::now() const {
    return owner_.stack_.now();
}

void session::connect(const packet::path& route, instant due, uint64_t response) {
    waited_ = now() - due;
    opened_ = due;
    response_ = response;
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
        if (!pipelines()) {
            begin_exchange();
            exchange_began_ -= waited_;
        }
    } else if (talk().duplex || talk().request == 0) {
        exchanges_ = 1;
        owed_ = response_;
    }
    advance();
}

void session::on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) {
    const uint64_t before = received_;
    for (const packet::slice& part : payload) {
        if (talk().request_is_size && !is_client_) {
            read_size(part.bytes());
        } else if (talk().verify && part.size() != 0) {
            if (received_ == 0) {
                incoming_ = service::pattern(part.data()[0]);
            }
            corrupted_ = corrupted_ || !incoming_.matches(part.bytes());
        }
        received_ += part.size();
    }
    owner_.results_.bytes_received += received_ - before;
    const uint64_t most = is_client_ ? times(response_, exchanges_) : times(talk().request, talk().exchanges);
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

void session::read_size(wire::bytes part) {
    for (const uint8_t octet : part) {
        response_ = response_ << 8 | octet;
    }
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
    owed_ = response_ == endless ? endless : owed_ + response_ * whole;
}

void session::on_fin(tcp::connection& /*leg*/) {
    peer_closed_ = true;
    if (is_client_ && response_ == 0 && talk().request != 0 && phase_ == phase::closing) {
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
    if (talk().request_is_size) {
        std::array<uint8_t, sizeof response_> size{};
        wire::store_raw(size.data(), __builtin_bswap64(response_));
        owner_.results_.bytes_written += owed_;
        uncounted_ += std::exchange(owed_, 0);
        if (!leg_.write_copy(size)) {
            leg_.abort();
        }
    }
}

uint32_t session::offer(instant due) {
    const uint32_t amount = pipelines() ? 1 : std::max<uint32_t>(leg_.segment_payload(), 1);
    if (phase_ != phase::talking || !leg_.is_open()) {
        return amount;
    }
    if (pipelines()) {
        exchange_began_ = answered_ == exchanges_ ? due : exchange_began_;
        ++exchanges_;
        owed_ += talk().request;
    } else {
        allowance_ += amount;
    }
    write_what_is_owed();
    return amount;
}

// Its turns come at even intervals, so it need not remember when each request was due.
void session::take_responses() {
    const duration between_turns =
        from_seconds(static_cast<double>(owner_.open_count_) / talk().exchanges_per_second);
    for (; answered_ < exchanges_ && received_ >= times(response_, answered_ + 1); ++answered_) {
        ++owner_.results_.exchanges;
        owner_.results_.exchange_time.add(std::max(now() - exchange_began_, duration{}));
        exchange_began_ += between_turns;
    }
    if (stopping_ && answered_ == exchanges_) {
        close();
    }
}

void session::end_exchange() {
    if (response_ != 0) {
        ++owner_.results_.exchanges;
        owner_.results_.exchange_time.add(now() - exchange_began_);
    }
    const bool more = exchanges_ < talk().exchanges && talk().request != 0 && !talk().duplex;
    if (!more && response_ != 0) {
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
        if (pipelines()) {
            take_responses();
            return;
        }
        if (stopping_ && (owed_ == endless || (owed_ == 0 && response_ == endless))) {
            close();
        } else if (owed_ == 0 && received_ >= times(response_, exchanges_)) {
            end_exchange();
        } else {
            return;
        }
    }
}

void session::write_what_is_owed() {
    if (owed_ == 0 || allowance_ == 0) {
        return;
    }
    // Whole segments only, so that no short one is sent in mid-stream.
    const uint32_t segment = leg_.segment_payload();
    const uint32_t longest_run = service::pattern::period / segment * segment;
    const uint32_t ahead = talk().write_ahead;
    const uint32_t room = std::min(leg_.send_room(), ahead - std::min(ahead, leg_.unsent()));
    uint64_t left = std::min({owed_, allowance_, (uint64_t{room} + segment - 1) / segment * segment});
    owner_.results_.bytes_written += left;
    uncounted_ += left;
    owed_ -= owed_ == endless ? 0 : left;
    allowance_ -= allowance_ == endless ? 0 : left;
    while (left > 0) {
        const auto length = static_cast<uint32_t>(std::min<uint64_t>(left, longest_run));
        leg_.write(packet::slice::of_constant(outgoing_.take(length)));
        left -= length;
    }
}

void session::stop() {
    stopping_ = true;
    if (pipelines()) {
        // A backlog could take far longer to send than the run took.
        exchanges_ -= owed_ / talk().request;
        owed_ %= talk().request;
    }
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
    tally.transfer_time.add(took);
    tally.transfer_time_sum += took;
    tally.longest_transfer = std::max(tally.longest_transfer, took);
}

// A server cannot know when its client was told to stop, so it asks only for whole requests.
bool session::got_all_that_was_due() const {
    if (!is_client_) {
        return talk().request == endless || talk().request == 0 ||
               ((received_ != 0 || pipelines()) && received_ % talk().request == 0);
    }
    if (response_ == endless || talk().request == endless) {
        return stopping_;
    }
    const bool said_all = exchanges_ >= talk().exchanges || talk().request == 0 || talk().duplex || stopping_;
    return said_all && owed_ == 0 && received_ >= times(response_, exchanges_);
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
