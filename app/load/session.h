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
    void connect(const packet::path& route);
    void accept(const tcp::segment& syn, const packet::path& reply);
    // A client ends after the exchange under way, or at once if that is endless.
    void stop();
    bool stopping() const { return stopping_; }
    void abort() { leg_.abort(); }
    void on_timer();

private:
    enum class phase : uint8_t { opening, talking, pausing, lingering, closing };

    void on_established(tcp::connection& /*leg*/) override;
    void on_data(tcp::connection& /*leg*/, std::span<packet::slice> payload) override;
    void on_fin(tcp::connection& /*leg*/) override;
    void on_send_progress(tcp::connection& /*leg*/) override;
    void on_closed(tcp::connection& /*leg*/, tcp::close_reason reason) override;

    const conversation& talk() const { return owner_.talk_; }
    instant now() const;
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
    uint64_t received_ = 0;
    uint64_t exchanges_ = 0;  // begun by a client, or answered by a server
    instant opened_;
    instant exchange_began_;
    service::pattern outgoing_;
    service::pattern incoming_;
    phase phase_ = phase::opening;
    bool is_client_;
    bool stopping_ = false;
    bool peer_closed_ = false;
    bool corrupted_ = false;
};

}  // namespace aceline::load
