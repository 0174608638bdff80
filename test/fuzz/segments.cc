// Sequences of segments, from a client and a server, against a live proxy. Whatever they send, every byte
// that the proxy passes on must be the one that belongs at its place in the stream.
#include <cstdio>
#include <deque>
#include <utility>

#include "drivers/eal/memory_only.h"
#include "drivers/emulated/frame.h"
#include "drivers/emulated/node.h"
#include "packet/pool.h"
#include "pipeline/worker.h"
#include "test/fuzz/choices.h"

namespace aceline {
namespace {

namespace flag = wire::tcp_flag;
namespace option = wire::tcp_option;

using fuzz::choices;
using fuzz::require;

// Mostly 0, otherwise of any size and sign.
uint32_t any_offset(choices& input) {
    const uint8_t kind = input.byte();
    if (kind < 160) {
        return 0;
    }
    const uint32_t amount = (input.byte() ^ 0x80U) - 0x80U;
    return kind < 192 ? amount : kind < 248 ? amount * 181 : amount << 24;
}

uint8_t stream_byte(uint32_t position) {
    return static_cast<uint8_t>(position * 2654435761U >> 24);
}

class peer final : public pipeline::port_queue {
public:
    peer(packet::pool& buffers, uint8_t number, const char* own, const char* proxy) : buffers_(buffers) {
        way_.ethernet = {.destination = {{2, 0, 0, 0, 1, number}}, .source = {{2, 0, 0, 0, 2, number}}};
        way_.ip = {.source = *wire::parse_ip_address(own), .destination = *wire::parse_ip_address(proxy)};
    }

    pipeline::port_attachment port() { return {this, way_.ethernet.destination, {.max_buffers = 4}}; }
    net::static_neighbour neighbour() const { return {way_.ip.source, way_.ethernet.source}; }

    void send(choices& input, uint32_t clock) {
        const uint8_t kind = input.byte();
        const bool opens = !sent_syn_ || kind == 255;
        wire::tcp_header header{.source_port = 80, .destination_port = proxy_port_};
        header.flags = opens        ? flag::syn | (proxy_isn_ ? flag::ack : 0)
                       : kind < 232 ? flag::ack
                       : kind < 244 ? flag::ack | flag::fin
                                    : input.byte() & 0x3f;
        header.seq = opens ? isn : next_ + any_offset(input);
        header.ack = (kind % 4 == 0 ? acknowledged_ : proxy_next_) + any_offset(input);
        header.window = static_cast<uint16_t>(~(any_offset(input) * 257));
        const uint8_t marks = input.byte();
        header.set_ace(marks);
        way_.ip.ecn = static_cast<wire::ecn_codepoint>(marks >> 3 & 3);
        add_options(input, header, clock, marks >> 5);

        std::vector<uint8_t> payload(kind % 3 == 0 ? 0 : kind % 3 == 1 ? 1400 : input.byte() * 5U);
        for (uint32_t i = 0; i < payload.size(); ++i) {
            payload[i] = stream_byte(header.seq.since(isn) + i);
        }
        if (!opens && header.seq.within(next_, 20'000)) {
            next_ = header.seq + static_cast<uint32_t>(payload.size());
        }
        acknowledged_ = header.ack.after(proxy_next_) ? acknowledged_ : header.ack;
        sent_syn_ = true;
        syns += header.has(flag::syn) && header.seq != isn ? 2 : 0;
        if (packet::buffer made = buffers_.copy_of(emulated::make_tcp_frame(way_, header, payload))) {
            waiting_.push_back(std::move(made));
        }
    }
    // Goes back to what the proxy asks for.
    void rewind() { next_ = asked_for_; }

    size_t receive(std::span<rte_mbuf*> frames) override {
        size_t count = 0;
        for (; count < frames.size() && !waiting_.empty(); waiting_.pop_front()) {
            frames[count++] = waiting_.front().release();
        }
        return count;
    }
    size_t transmit(std::span<rte_mbuf*> frames) override {
        for (rte_mbuf* sent : frames) {
            const packet::buffer owned(sent);
            require(sent->pkt_len <= 1514, "frames fit the MTU");
            if (const packet::buffer whole = buffers_.copy_of(*sent)) {
                inspect(emulated::frame(*whole));
            }
        }
        return frames.size();
    }

    // A SYN beyond the proxy's first two, or one out of place, may start a stream anywhere. Its bytes are not
    // compared.
    static inline unsigned syns = 0;

private:
    static constexpr seq32 isn{0xffff'f000};

    void add_options(choices& input, wire::tcp_header& header, uint32_t clock, unsigned extras) const {
        wire::tcp_options& options = header.options;
        options.timestamp = clock + any_offset(input);
        options.timestamp_echo = proxy_clock_;
        options.present = option::timestamps;
        if (header.has(flag::syn)) {
            options.present = ~input.byte() & (option::mss | option::window_scale | option::sack_permitted |
                                               option::timestamps);
            options.mss = static_cast<uint16_t>(1460 + any_offset(input));
            options.window_scale = input.byte() % 16;
        }
        for (; options.sack_count < extras % 4 && !header.has(flag::syn); ++options.sack_count) {
            const seq32 start = header.ack + static_cast<uint32_t>(static_cast<int8_t>(input.byte()) * 700);
            options.sack[options.sack_count] = {start, start + input.byte() * 100U};
        }
        if (extras >= 4 && options.sack_count < 3) {
            options.present |= option::accecn;
            options.accecn = {.values = {1 + any_offset(input), any_offset(input), 1 + any_offset(input)},
                              .field_count = static_cast<uint8_t>(3 - input.byte() % 4)};
        }
    }

    void inspect(const emulated::frame& sent) {
        if (!sent.tcp) {
            return;
        }
        require(sent.checksums_valid(), "checksums are valid");
        const wire::tcp_header& header = *sent.tcp;
        if (header.has(flag::syn) && proxy_isn_ != header.seq) {
            ++syns;
            proxy_isn_ = header.seq;
            proxy_next_ = acknowledged_ = header.seq + 1;
            proxy_port_ = header.source_port;
        }
        if (header.has(flag::rst) || !proxy_isn_) {
            return;
        }
        const auto payload = sent.payload();
        for (uint32_t i = 0; i < payload.size() && syns <= 2; ++i) {
            require(payload[i] == stream_byte(header.seq.since(*proxy_isn_) + i), "bytes keep their places");
        }
        proxy_next_ = later(proxy_next_, header.seq + static_cast<uint32_t>(payload.size() +
                                                                            (header.has(flag::fin) ? 1 : 0)));
        asked_for_ = header.has(flag::ack) ? header.ack : asked_for_;
        proxy_clock_ = header.options.timestamp;
    }

    packet::pool& buffers_;
    emulated::addressing way_;
    std::deque<packet::buffer> waiting_;
    bool sent_syn_ = false;
    seq32 next_ = isn + 1;
    seq32 asked_for_ = isn + 1;
    seq32 acknowledged_;
    std::optional<seq32> proxy_isn_;
    seq32 proxy_next_;
    uint32_t proxy_clock_ = 0;
    uint16_t proxy_port_ = 80;
};

tcp::profile profile_from(uint8_t bits) {
    tcp::profile config{.pacing = (bits & 0x80) == 0};
    config.ecn.feedback = static_cast<ecn::mode>((bits + 2) & 3);
    config.ecn.ecn_plus_plus = (bits & 4) != 0;
    config.cc.congestion =
        *cc::algorithm::named(cc::algorithm::names().at((bits >> 3 & 3U) % cc::algorithm::names().size()));
    config.ecn.sce = (bits & 0x20) != 0 && !config.cc.congestion.traits().is_l4s;
    config.ecn.feedback_check = (bits & 0x40) != 0 ? 5 : 0;
    return config;
}

void converse(choices input, packet::pool& buffers) {
    std::array<peer, 2> peers{
        {{buffers, 0, "198.18.0.2", "198.18.0.1"}, {buffers, 1, "198.18.1.2", "198.18.1.1"}}};
    peer::syns = 0;
    pipeline::settings config = emulated::host_settings({{"198.18.0.1/24"}, {"198.18.1.1/24"}});
    const uint8_t mode = input.byte();
    config.limits = {.flows = 4,
                     .time_wait = 4,
                     .buffers = (mode & 1) != 0 ? 16U : 512U,
                     .syn_cookies = (mode & 6) == 6 ? tcp::cookie_use::always : tcp::cookie_use::off};
    config.net.neighbours = {peers[0].neighbour(), peers[1].neighbour()};
    const service::proxy_settings proxy{.servers = {*wire::parse_endpoint("198.18.1.2:80")},
                                        .accept_early = (mode & 8) != 0,
                                        .server = profile_from(input.byte())};
    config.services.listeners = {
        {"fuzz", *wire::parse_endpoint("198.18.0.1:80"), profile_from(input.byte()), proxy}};
    static const auto group = pipeline::make_worker_group(1, 2, secret{{1, 2}});
    pipeline::worker worker(
        config, {.group = group, .buffers = &buffers, .ports = {peers[0].port(), peers[1].port()}});

    instant now{1000s};
    while (!input.used_up()) {
        const uint8_t step = input.byte();
        peer& sender = peers[step & 1];
        if ((step & 0x0e) == 0x0e) {
            sender.rewind();
        }
        sender.send(input, static_cast<uint32_t>(now.time_since_epoch() / 1ms));
        if (step < 0xc0) {
            constexpr std::array<duration, 12> pauses{0us, 10us, 10us, 100us, 1ms, 1ms,
                                                      3ms, 10ms, 30ms, 250ms, 2s,  20s};
            worker.poll(now);
            worker.poll(now += pauses[step >> 4]);
        }
    }
    // With both peers silent, every flow must time out.
    for (int polls = 0; polls == 0 || worker.flow_count() != 0; ++polls) {
        require(polls < 20'000 && now != never, "no connection hangs");
        worker.poll(now);
        now = std::max(now + 100ms, worker.next_deadline());
    }
    require(worker.report().value("tcp", "buffers_held") == 0, "the buffer gauge returns to zero");
}

}  // namespace
}  // namespace aceline

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
    aceline::drivers::start_memory_only_eal();
    static aceline::packet::pool buffers({.buffers = 2047, .per_core_cache = 0});
    aceline::converse(aceline::choices({data, size}), buffers);
    aceline::require(buffers.in_use() == 0, "every buffer is returned");
    return 0;
}
