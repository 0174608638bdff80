// The flows of `terminate` services.
#include <fmt/core.h>

#include "base/ring_queue.h"
#include "service/http_request.h"
#include "service/listener.h"
#include "service/pattern.h"

namespace aceline::service {
namespace {

// By itself it discards what it receives, and closes when the client does.
class terminating_flow : public flow {
public:
    terminating_flow(listener& service, const tcp::profile& leg) : flow(service, leg) {}

    tcp::connection& open(const incoming& from) {
        open_client(from);
        if (!from.cookie) {
            client().accept();
        }
        return client();
    }

    void on_established(tcp::connection& /*leg*/) override { end_half_open(); }
    void on_data(tcp::connection& /*leg*/, std::span<packet::slice> /*payload*/) override {}
    void on_fin(tcp::connection& leg) override { leg.shutdown(); }
    void on_closed(tcp::connection& /*leg*/, tcp::close_reason reason) final {
        note_close(reason);
        finish();
    }

protected:
    ~terminating_flow() = default;
};

// Writes up to `most` bytes, in whole segments, for as long as the leg has room. Returns how many.
uint64_t write_pattern(tcp::connection& leg, pattern& next, uint64_t most) {
    const uint64_t segment = leg.segment_payload();
    const uint64_t total = std::min((leg.send_room() + segment - 1) / segment * segment, most);
    for (uint64_t left = total; left != 0;) {
        const uint64_t length = std::min(left, pattern::period / segment * segment);
        leg.write(packet::slice::of_constant(next.take(static_cast<uint32_t>(length))));
        left -= length;
    }
    return total;
}

class discard_flow final : public terminating_flow {
public:
    using terminating_flow::terminating_flow;
    void destroy() override { ctx().tcp.memory().destroy(this); }
};

class echo_flow final : public terminating_flow {
public:
    using terminating_flow::terminating_flow;
    void destroy() override { ctx().tcp.memory().destroy(this); }

    void on_established(tcp::connection& leg) override {
        end_half_open();
        leg.feed(leg);
    }
    void on_data(tcp::connection& leg, std::span<packet::slice> payload) override { leg.write(payload); }

    void persist(tcp::snapshot& ar) override {
        terminating_flow::persist(ar);
        if (ar.reading() && client().is_open() && client().state() >= tcp::state::established) {
            client().feed(client());
        }
    }
};

// A client that half-closes is still reading, so only a reset ends it.
class source_flow final : public terminating_flow {
public:
    using terminating_flow::terminating_flow;
    void destroy() override { ctx().tcp.memory().destroy(this); }

    void on_established(tcp::connection& leg) override {
        end_half_open();
        on_send_progress(leg);
    }
    void on_fin(tcp::connection& /*leg*/) override {}
    void on_send_progress(tcp::connection& leg) override { write_pattern(leg, stream_, UINT64_MAX); }

    void persist(tcp::snapshot& ar) override {
        ar.field(3, stream_);
        terminating_flow::persist(ar);
    }

private:
    pattern stream_;
};

class http_flow final : public terminating_flow {
public:
    http_flow(listener& service, const tcp::profile& leg)
        : terminating_flow(service, leg), waiting_(service.ctx.tcp.memory()) {}
    void destroy() override { ctx().tcp.memory().destroy(this); }

    void on_data(tcp::connection& leg, std::span<packet::slice> payload) override {
        for (const packet::slice& part : payload) {
            for (wire::bytes input = part.bytes(); !input.empty() && !closing_;) {
                if (std::optional<http_request> request = parser_.parse(input)) {
                    request->keep_alive = request->keep_alive && waiting_.size() < most_pipelined;
                    closing_ = !request->keep_alive;
                    waiting_.emplace_back(*request);
                }
            }
        }
        on_send_progress(leg);
    }

    void on_fin(tcp::connection& leg) override {
        closing_ = true;
        on_send_progress(leg);
    }

    void on_send_progress(tcp::connection& leg) override {
        while (body_left_ != 0 || !waiting_.empty()) {
            if (!leg.is_open() || leg.send_room() == 0) {
                return;
            }
            if (body_left_ == 0) {
                begin_response(leg, waiting_.front());
                waiting_.pop_front();
            }
            body_left_ -= write_pattern(leg, body_, body_left_);
        }
        if (closing_) {
            leg.shutdown();
        }
    }

    void persist(tcp::snapshot& ar) override {
        ar.group(3, [&] {
            ar.field(1, parser_);
            ar.field(2, body_left_);
            ar.field(3, body_);
            ar.field(4, closing_);
            for (uint32_t position = waiting_.head(); position != waiting_.tail(); ++position) {
                ar.record(5, true, [&] { waiting_.at(position).persist(ar); });
            }
            ar.each(5, [&] { waiting_.emplace_back().persist(ar); });
        });
        terminating_flow::persist(ar);
    }

private:
    static constexpr uint32_t most_pipelined = 1024;

    void begin_response(tcp::connection& leg, const http_request& request) {
        constexpr std::array statuses{"200 OK", "400 Bad Request", "404 Not Found",
                                      "405 Method Not Allowed\r\nAllow: GET, HEAD"};
        const uint64_t length = request.status == http_request::outcome::ok ? request.length : 0;
        std::array<char, 160> head{};
        const size_t size = fmt::format_to_n(head.data(), head.size(),
                                             "HTTP/1.1 {}\r\nContent-Length: {}\r\nConnection: {}\r\n\r\n",
                                             statuses[static_cast<size_t>(request.status)], length,
                                             request.keep_alive ? "keep-alive" : "close")
                                .size;
        body_ = {};
        body_left_ = request.head_only ? 0 : length;
        ctx().counted.add(counter::http_requests);
        if (!leg.write_copy({reinterpret_cast<const uint8_t*>(head.data()), size})) {
            note_close(tcp::close_reason::out_of_memory);
            leg.abort();
        }
    }

    http_request_parser parser_;
    ring_queue<http_request> waiting_;
    uint64_t body_left_ = 0;
    pattern body_;
    bool closing_ = false;  // no further request is read
};

}  // namespace

tcp::connection* open_terminating_flow(listener& service, terminate_kind kind, const incoming& from) {
    const auto leg = std::cref(service.client_profile(from.reply));
    switch (kind) {
        case terminate_kind::echo:
            return flow::open_new<echo_flow>(from, service, leg);
        case terminate_kind::source:
            return flow::open_new<source_flow>(from, service, leg);
        case terminate_kind::http:
            return flow::open_new<http_flow>(from, service, leg);
        case terminate_kind::discard:
            break;
    }
    return flow::open_new<discard_flow>(from, service, leg);
}

flow* make_terminating_flow(listener& service) {
    block_pool& memory = service.ctx.tcp.memory();
    const tcp::profile& leg = service.config().client;
    switch (std::get<terminate_kind>(service.config().action)) {
        case terminate_kind::echo:
            return memory.make<echo_flow>(service, leg);
        case terminate_kind::source:
            return memory.make<source_flow>(service, leg);
        case terminate_kind::http:
            return memory.make<http_flow>(service, leg);
        case terminate_kind::discard:
            break;
    }
    return memory.make<discard_flow>(service, leg);
}

}  // namespace aceline::service
