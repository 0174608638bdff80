#pragma once

#include "app/load/generator.h"
#include "service/pattern.h"
#include "tcp/connection.h"

namespace aceline::load {

// One end of one conversation. Its timer is a client's pause or linger.
class session final : public tcp::application, public list_hook<session>, public timer {
public:
    session(party& owner, bool as_client, uint8_t first_byte);

    const tcp::connection& leg() const { return leg_; }
    // It is timed from `due`.
    void connect(const packet::path& route, instant due, uint64_t response);
    void accept(const tcp::segment& syn, const packet::path& reply);
    // A client ends after the exchange under way, or at once if that is endless.
    void stop();
    bool stopping() const { return stopping_; }
    void abort() { leg_.abort(); }
    void on_timer();
    // Its turn in an open loop: a request, or a segment of a stream. Returns 1, or the segment's size.
    uint32_t offer(instant due);

private:
    enum class phase : uint8_t { opening, talking, pausing, lingering, closing };

    void on_established(tcp::connection& /*leg*/) override;
    void on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) override;
    void on_fin(tcp::connection& /*leg*/) override;
    void on_send_progress(tcp::connection& /*leg*/) override;
    void on_closed(tcp::connection& /*leg*/, tcp::close_reason reason) override;

    const conversation& talk() const { return owner_.talk_; }
    instant now() const;
    bool pipelines() const { return talk().exchanges_per_second > 0; }
    void take_responses();
    void read_size(wire::bytes part);
    void begin_exchange();
    void end_exchange();
    void answer_requests();
    void advance();
    void write_what_is_owed();
    void close();
    void record_transfer();
    bool got_all_that_was_due() const;

    party& owner_;
    tcp::connection leg_;
    uint64_t owed_ = 0;       // still to write
    uint64_t uncounted_ = 0;  // written, and not yet counted as sent
    uint64_t allowance_;      // what an open loop has let it write of that
    uint64_t response_;
    uint64_t answered_ = 0;  // of the exchanges of an open loop
    uint64_t received_ = 0;
    uint64_t exchanges_ = 0;  // begun by a client, or answered by a server
    instant opened_;
    duration waited_{};       // to be opened, which counts towards its first exchange
    instant exchange_began_;  // the oldest that is under way
    service::pattern outgoing_;
    service::pattern incoming_;
    phase phase_ = phase::opening;
    bool is_client_;
    bool stopping_ = false;
    bool peer_closed_ = false;
    bool corrupted_ = false;
};

}  // namespace aceline::load
