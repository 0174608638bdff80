#include "wire/tcp.h"

#include <algorithm>

namespace aceline::wire {
namespace {

namespace kind {
constexpr uint8_t end = 0;
constexpr uint8_t nop = 1;
constexpr uint8_t mss = 2;
constexpr uint8_t window_scale = 3;
constexpr uint8_t sack_permitted = 4;
constexpr uint8_t sack = 5;
constexpr uint8_t timestamps = 8;
constexpr uint8_t md5 = 19;
constexpr uint8_t authentication = 29;
constexpr uint8_t multipath = 30;
constexpr uint8_t accecn0 = 172;
constexpr uint8_t accecn1 = 174;
constexpr uint8_t experiment = 254;
}  // namespace kind

constexpr uint16_t accecn0_experiment = 0xacc0;
constexpr uint16_t accecn1_experiment = 0xacc1;
constexpr uint16_t supplement_experiment = 0xacce;

// RFC 9768 section 3.2.3: at any length, use the whole fields that fit.
void read_accecn(bytes body, bool order1, bool experimental, tcp_options& options) {
    accecn_option& option = options.accecn;
    option.field_count = static_cast<uint8_t>(std::min(body.size() / 3, option.values.size()));
    option.order1 = order1;
    option.experimental = experimental;
    option.supplement = false;
    for (size_t i = 0; i < option.field_count; ++i) {
        option.values[i] = load24(&body[i * 3]);
    }
    options.present |= tcp_option::accecn;
}

void read_sack(bytes body, tcp_options& options) {
    options.sack_count = static_cast<uint8_t>(std::min(body.size() / 8, options.sack.size()));
    for (size_t i = 0; i < options.sack_count; ++i) {
        options.sack[i] = {{load32(&body[i * 8])}, {load32(&body[i * 8 + 4])}};
    }
}

void read_option(uint8_t option_kind, bytes body, tcp_options& options) {
    if (option_kind == kind::accecn0 || option_kind == kind::accecn1) {
        read_accecn(body, option_kind == kind::accecn1, false, options);
    } else if (option_kind == kind::timestamps && body.size() == 8) {
        options.timestamp = load32(body.data());
        options.timestamp_echo = load32(&body[4]);
        options.present |= tcp_option::timestamps;
    } else if (option_kind == kind::sack && body.size() % 8 == 0) {
        read_sack(body, options);
    } else if (option_kind == kind::mss && body.size() == 2) {
        options.mss = load16(body.data());
        options.present |= tcp_option::mss;
    } else if (option_kind == kind::window_scale && body.size() == 1) {
        options.window_scale = body[0];
        options.present |= tcp_option::window_scale;
    } else if (option_kind == kind::sack_permitted && body.empty()) {
        options.present |= tcp_option::sack_permitted;
    } else if (option_kind == kind::experiment && body.size() >= 2 &&
               (load16(body.data()) == accecn0_experiment || load16(body.data()) == accecn1_experiment)) {
        read_accecn(body.subspan(2), load16(body.data()) == accecn1_experiment, true, options);
    } else if (option_kind == kind::experiment && body.size() >= 4 &&
               load16(body.data()) == supplement_experiment) {
        options.accecn = {.values = {load16(&body[body.size() - 2])}, .supplement = true};
        options.present |= tcp_option::accecn;
    } else if (option_kind == kind::md5 || option_kind == kind::authentication) {
        options.present |= tcp_option::authentication;
    } else if (option_kind == kind::multipath) {
        options.multipath_join = !body.empty() && body[0] >> 4 != 0;
        options.present |= tcp_option::multipath;
    } else {
        options.present |= tcp_option::unknown;
    }
}

// Writes an option's kind and length, moves `to` past the option, and returns its body.
uint8_t* begin_option(uint8_t*& to, uint8_t option_kind, uint32_t length) {
    store16(to, uint32_t{option_kind} << 8 | length);
    to += length;
    return to - length + 2;
}

}  // namespace

parse_status parse_tcp_options(bytes data, tcp_options& options) {
    while (!data.empty() && data[0] != kind::end) {
        if (data[0] == kind::nop) {
            data = data.subspan(1);
            continue;
        }
        if (data.size() < 2 || data[1] < 2 || data[1] > data.size()) {
            return parse_status::drop_bad_tcp_option;
        }
        read_option(data[0], data.subspan(2, data[1] - 2U), options);
        data = data.subspan(data[1]);
    }
    return parse_status::ok;
}

void write_tcp_options(uint8_t* to, const tcp_options& options) {
    uint32_t padding = options.length() - options.unpadded_length();
    if (options.has(tcp_option::mss)) {
        store16(begin_option(to, kind::mss, 4), options.mss);
    }
    if (options.has(tcp_option::sack_permitted)) {
        begin_option(to, kind::sack_permitted, 2);
    }
    if (options.has(tcp_option::timestamps)) {
        // Spent here when there is enough, padding gives receivers the layout they predict.
        if (padding >= 2) {
            store16(to, kind::nop << 8 | kind::nop);
            to += 2;
            padding -= 2;
        }
        uint8_t* body = begin_option(to, kind::timestamps, 10);
        store32(body, options.timestamp);
        store32(body + 4, options.timestamp_echo);
    }
    if (options.has(tcp_option::window_scale)) {
        *begin_option(to, kind::window_scale, 3) = options.window_scale;
    }
    if (options.has(tcp_option::accecn) && options.accecn.supplement) {
        store32(begin_option(to, kind::experiment, 6),
                uint32_t{supplement_experiment} << 16 | options.accecn.values[0]);
    } else if (options.has(tcp_option::accecn)) {
        const accecn_option& option = options.accecn;
        uint8_t* body = begin_option(to, option.order1 ? kind::accecn1 : kind::accecn0, option.length());
        for (size_t i = 0; i < option.field_count; ++i) {
            store24(body + i * 3, option.values[i]);
        }
    }
    if (options.sack_count != 0) {
        uint8_t* body = begin_option(to, kind::sack, 2 + 8U * options.sack_count);
        for (const sack_block& block : options.sack_blocks()) {
            store32(body, block.start.raw);
            store32(body + 4, block.end.raw);
            body += 8;
        }
    }
    for (; padding > 0; --padding) {
        *to++ = kind::nop;
    }
}

}  // namespace aceline::wire
