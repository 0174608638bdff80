// The send sequence variables (RFC 9293 section 3.3.1).
#pragma once

#include <algorithm>
#include <utility>

#include "base/archive.h"
#include "wire/tcp.h"

namespace aceline::tcp {

class send_sequence {
public:
    // Our SYN is outstanding.
    void start(seq32 iss) {
        snd_una_ = iss;
        snd_nxt_ = iss + 1;
    }
    // `header` acknowledges our SYN. A SYN's own window is never scaled (RFC 7323 section 2.2).
    void establish(const wire::tcp_header& header, uint8_t window_scale) {
        snd_una_ = snd_nxt_;
        snd_wl1_ = header.seq;
        window_scale_ = window_scale;
        snd_wnd_ = max_snd_wnd_ = uint32_t{header.window}
                                  << (header.has(wire::tcp_flag::syn) ? 0 : window_scale);
    }

    seq32 snd_una() const { return snd_una_; }
    seq32 snd_nxt() const { return snd_nxt_; }
    uint32_t snd_wnd() const { return snd_wnd_; }
    uint32_t outstanding() const { return snd_nxt_.since(snd_una_); }
    uint32_t usable_window() const { return snd_wnd_ - std::min(snd_wnd_, outstanding()); }
    uint64_t bytes_acknowledged() const { return bytes_acknowledged_; }
    bool fin_sent() const { return fin_sent_; }
    bool acknowledges_fin(seq32 ack) const { return fin_sent_ && ack == snd_nxt_; }

    // RFC 5961 section 5.2. Nor can an ACK be from before our first byte.
    bool is_acceptable(seq32 ack) const {
        return ack.within(snd_una_, outstanding() + 1) ||
               snd_una_.since(ack) <=
                   std::min<uint64_t>(max_snd_wnd_, bytes_acknowledged_ + (fin_sent_ ? 1 : 0));
    }
    // Whether the peer sent this after the segment that last updated the window. Data follows a pure ACK
    // that has the same sequence number.
    bool follows_last_update(seq32 seq, bool has_payload) const {
        return seq.after(snd_wl1_) || (seq == snd_wl1_ && has_payload);
    }
    // RFC 9293 section 3.10.7.4. An ACK for new data is always the newest word on the window, even on a
    // retransmission. True if the window changed.
    bool update_window(const wire::tcp_header& header) {
        const uint32_t window = uint32_t{header.window} << window_scale_;
        if (header.ack == snd_una_ && header.seq.before(snd_wl1_)) {
            return false;
        }
        snd_wl1_ = header.seq;
        max_snd_wnd_ = std::max(max_snd_wnd_, window);
        return std::exchange(snd_wnd_, window) != window;
    }
    // Returns the payload that `ack` newly covers.
    uint32_t advance(seq32 ack) {
        const uint32_t payload = ack.since(snd_una_) - (acknowledges_fin(ack) ? 1 : 0);
        bytes_acknowledged_ += payload;
        snd_una_ = ack;
        return payload;
    }

    void on_sent(uint32_t length) { snd_nxt_ += length; }
    void on_fin_sent() {
        snd_nxt_ += 1;
        fin_sent_ = true;
    }

    void persist(archive& ar) {
        ar.field(1, snd_una_);
        ar.field(2, snd_nxt_, snd_una_);
        ar.field(3, snd_wl1_);
        ar.field(4, snd_wnd_);
        ar.field(5, max_snd_wnd_, snd_wnd_);
        ar.field(6, window_scale_);
        ar.field(7, fin_sent_);
        ar.field(8, bytes_acknowledged_);
    }

private:
    uint64_t bytes_acknowledged_ = 0;
    seq32 snd_una_;
    seq32 snd_nxt_;
    seq32 snd_wl1_;
    uint32_t snd_wnd_ = 0;
    uint32_t max_snd_wnd_ = 0;
    uint8_t window_scale_ = 0;
    bool fin_sent_ = false;
};

}  // namespace aceline::tcp
