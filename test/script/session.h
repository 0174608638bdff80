// A timed conversation between a scripted peer and the production TCP, on virtual time:
//
//     session s;
//     s.open_as_server();
//     s.inject({.len = 1000, .ecn = ce});
//     s.expect({.ack = 1001, .ace = 6});
//     s.expect_silence_for(500ms);
//
// Headers cross the wire format both ways. Every payload byte, every frame's size and, at the end, the return
// of every buffer are checked without being asked.
#pragma once

#include <gtest/gtest.h>

#include <deque>
#include <memory>

#include "tcp/application.h"
#include "tcp/leg_report.h"
#include "tcp/opening.h"
#include "tcp/output.h"
#include "tcp/settings.h"
#include "test/script/segment.h"

namespace aceline::packet {
class pool;
}

namespace aceline::tcp {
class stack;
}

namespace aceline::script {

// A line of a script. std::source_location would do, but clang-tidy cannot read GCC 12's.
struct place {
    const char* file;
    int line;

    static place here(const char* in_file = __builtin_FILE(), int at_line = __builtin_LINE()) {
        return {in_file, at_line};
    }
};

struct settings {
    ecn::policy ecn;
    std::string congestion = "cubic";
    tcp::profile profile{.pacing = false};  // the two above replace its own
    tcp::limits limits{.flows = 16, .time_wait = 16, .buffers = 384};
    bool cookies = false;   // answer every SYN with one
    bool hold_syn = false;  // until accept()

    // What the peer's SYN or SYN/ACK offers. Our full segments then hold 1000 bytes.
    bool sack = true;
    bool timestamps = true;
    uint32_t peer_isn = 0xffff'fc00;  // so that every script crosses the wrap
    uint16_t mtu = 1500;
    uint8_t path_dscp = 0;
};

class session final : tcp::application, tcp::output {
public:
    static constexpr duration round_trip = 10ms;

    explicit session(const settings& config = {});
    session(const session&) = delete;
    session& operator=(const session&) = delete;
    ~session();

    // The peer. Unless told otherwise, a segment is a Not-ECT ACK without payload that follows the last in
    // sequence and repeats its acknowledgement number; with AccECN it repeats its ACE counter too. A SYN for
    // no connection is accepted.
    void inject(const segment& arriving);
    // All in one poll.
    void inject_burst(const std::vector<segment>& arriving);

    // Our application. What it writes, and what the peer sends, is a pattern that follows the sequence
    // number.
    void connect(const tcp::open_options& options = {});
    void accept(const tcp::open_options& options = {});
    void write(uint32_t bytes);
    void shutdown();
    void abort();
    // Forgets the connection, so that the script can make another to the same host, from the next port or the
    // same.
    void start_over(bool same_port = false);

    // Whole handshakes, after which nothing is left to expect. The defaults are a peer with AccECN and its
    // option.
    void open_as_client(segment answer = {.ace = 0b010, .option = order0{1, 0, 1}});
    void open_as_server(segment request = {.ace = 0b111},
                        const segment& third = {.ace = 0b010, .option = order0{1, 0, 1}});

    // Time. Timers fire on the way.
    duration now() const { return now_.time_since_epoch() - start; }
    session& wait(duration span) { return at(now() + span); }
    session& at(duration time);
    // Until something is sent, for at most `limit`.
    session& wait_for_segment(duration limit = 120s);

    // What we sent, oldest first, one wire segment at a time. If `wanted` has a time, the script waits for
    // it.
    segment expect(const segment& wanted, place from = place::here());
    void expect_silence_for(duration span = 0s, place from = place::here());
    std::vector<segment> take_sent();

    // What became of it.
    tcp::connection& leg() { return *leg_; }
    tcp::stack& stack() { return *stack_; }
    tcp::leg_report report() const;
    // Their names, with spaces between.
    std::string fallbacks() const;
    uint64_t counter(std::string_view group, std::string_view name) const;
    uint64_t bytes_received() const { return bytes_received_; }
    bool fin_received() const { return fin_received_; }
    std::optional<tcp::close_reason> closed() const { return closed_; }
    // The sequence number after the highest that we have sent.
    uint32_t sent_up_to() const { return sent_up_to_; }
    seq32 our_isn() const { return our_isn_; }
    // Ends the poll, after a script has called leg() or stack() itself.
    void flush();

    uint32_t output_room = tcp::outgoing::max_slices;

private:
    static constexpr duration start = 100s;

    void on_data(tcp::connection& leg, std::span<packet::slice> payload) override;
    void on_fin(tcp::connection& /*leg*/) override { fin_received_ = true; }
    void on_closed(tcp::connection& /*leg*/, tcp::close_reason reason) override { closed_ = reason; }
    uint32_t room_for(const packet::path& /*route*/) override { return output_room; }
    bool is_full(uint16_t /*port*/) override { return output_room == 0; }
    void send(packet::path& route, const tcp::outgoing& segments) override;

    wire::tcp_header header_for(const segment& arriving);
    void add_options(const segment& arriving, wire::tcp_options& options) const;
    void deliver(const segment& arriving);
    void record(const wire::tcp_header& header, const tcp::outgoing& segments, wire::bytes payload);
    void renew_leg();
    void run_until(instant end, bool stop_at_segment);

    settings settings_;
    std::unique_ptr<packet::pool> pool_;
    std::unique_ptr<tcp::stack> stack_;
    std::unique_ptr<tcp::connection> leg_;
    packet::path route_;
    instant now_{start};
    std::deque<segment> sent_;

    seq32 our_isn_;
    uint32_t sent_up_to_ = 0;
    std::optional<uint32_t> our_timestamp_;
    bool timestamps_agreed_ = true;
    uint32_t peer_seq_ = 1;
    uint32_t peer_ack_ = 1;
    uint32_t peer_ace_ = 5;

    uint64_t bytes_written_ = 0;
    uint64_t bytes_received_ = 0;
    bool fin_received_ = false;
    std::optional<tcp::close_reason> closed_;
};

}  // namespace aceline::script
