// Steps that many scripts share. Section numbers in this folder are those of RFC 9768, unless ECN++ is named.
#pragma once

#include "test/script/session.h"

namespace aceline::script {

inline const settings ecn_plus_plus{.ecn = {.ecn_plus_plus = true}};
inline const settings classic_only{.ecn = {.feedback = ecn::mode::classic}};

// A peer whose AccECN option never arrives.
inline void open_without_option(session& s) {
    s.open_as_server({.ace = 0b111}, {.ace = 0b010});
}

inline void open_classic(session& s) {
    s.open_as_server({.ace = 0b011}, {});
}

// Sends this many full segments, which the window must allow.
inline void send_segments(session& s, uint32_t count) {
    s.write(count * 1000);
    EXPECT_EQ(s.take_sent().size(), count);
}

// The IP-ECN field of new data.
inline ecn::codepoint mark_on_data(session& s) {
    s.take_sent();
    s.write(100);
    return s.expect({.len = 100}).ecn.value_or(ce);
}

inline uint32_t window_of(const session& s) {
    return s.report().congestion_window;
}

// Whether the window shrinks when an ACK for new data has these flags.
inline bool responds_to(session& s, uint32_t ace) {
    mark_on_data(s);
    const uint32_t before = window_of(s);
    s.wait(session::round_trip).inject({.ack = s.sent_up_to(), .ace = ace});
    return window_of(s) < before;
}

// Whether the first CE mark to arrive comes back in ACE.
inline bool feeds_back_ce(session& s) {
    s.take_sent();
    s.inject({.len = 100, .ecn = ce});
    return s.expect({.len = 0}).ace == 6U;
}

inline settings with_window_of(uint8_t segments, settings config = {}) {
    config.profile.cc.initial_window = segments;
    return config;
}

}  // namespace aceline::script
