// One segment of a script. Sequence numbers are relative, so each side's SYN is 0 and its first byte 1.
#pragma once

#include <iosfwd>
#include <optional>
#include <string>
#include <vector>

#include "base/time.h"
#include "ecn/arrival.h"
#include "wire/tcp.h"

namespace aceline::script {

inline constexpr uint16_t syn = wire::tcp_flag::syn;
inline constexpr uint16_t ack = wire::tcp_flag::ack;
inline constexpr uint16_t syn_ack = syn | ack;
inline constexpr uint16_t fin_ack = wire::tcp_flag::fin | ack;
inline constexpr uint16_t rst = wire::tcp_flag::rst;
inline constexpr uint16_t rst_ack = rst | ack;

inline constexpr ecn::codepoint not_ect = ecn::codepoint::not_ect;
inline constexpr ecn::codepoint ect0 = ecn::codepoint::ect0;
inline constexpr ecn::codepoint ect1 = ecn::codepoint::ect1;
inline constexpr ecn::codepoint ce = ecn::codepoint::ce;

// An AccECN option, with its fields in the order of the wire: order0{1, 0, 1}, order1{1001} or no_option.
struct accecn_fields {
    uint8_t kind = 0;
    std::vector<uint32_t> values;

    friend bool operator==(const accecn_fields&, const accecn_fields&) = default;
};
std::ostream& operator<<(std::ostream& out, const accecn_fields& option);

struct order0 : accecn_fields {
    order0(std::initializer_list<uint32_t> fields) : accecn_fields{172, fields} {}
};
struct order1 : accecn_fields {
    order1(std::initializer_list<uint32_t> fields) : accecn_fields{174, fields} {}
};
// The option of the 2014 design.
inline accecn_fields supplement(uint32_t value) {
    return {254, {value}};
}
inline const accecn_fields no_option;

using blocks = std::vector<std::pair<uint32_t, uint32_t>>;

// In what is expected, a field left out is not compared. In what is injected, it is what an ordinary peer
// would send next: see session::inject.
struct segment {
    std::optional<uint16_t> flags;  // without PSH, AE, CWR and ECE
    std::optional<uint32_t> seq;
    std::optional<uint32_t> len;
    std::optional<uint32_t> ack;
    std::optional<uint32_t> ace;  // AE, CWR and ECE
    std::optional<ecn::codepoint> ecn;
    std::optional<accecn_fields> option;
    std::optional<blocks> sack;
    std::optional<uint32_t> window;  // the field, unscaled
    std::optional<uint32_t> dscp;
    std::optional<uint32_t> mss;      // 0: no option
    std::optional<int> window_scale;  // -1: no option
    std::optional<bool> sack_permitted;
    std::optional<bool> timestamps;
    std::optional<uint32_t> timestamp;
    std::optional<uint32_t> timestamp_echo;
    std::optional<bool> push;
    std::optional<uint32_t> urgent;
    std::optional<duration> time;  // of sending, since the script began; compared to within 2 ms

    // Only for injecting.
    std::vector<uint8_t> more_options;      // appended as they are
    std::vector<ecn::codepoint> coalesced;  // instead of `ecn`: the marks of equal segments that were merged
};

// The fields of `wanted` that `actual` does not match, in words; empty if there are none.
std::string differences(const segment& wanted, const segment& actual);
std::string describe(const segment& any);

}  // namespace aceline::script
