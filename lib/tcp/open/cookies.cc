#include "tcp/open/cookies.h"

#include "tcp/open/syn_options.h"

namespace aceline::tcp {
namespace {

constexpr std::array<uint16_t, 8> cookie_mss{64, 536, 1220, 1360, 1400, 1440, 1460, 8940};
constexpr duration cookie_epoch = 64s;
constexpr unsigned ecn_shift = 3;
constexpr unsigned epoch_shift = 7;
constexpr unsigned mac_shift = 8;
constexpr uint32_t mac_bits = UINT32_MAX >> mac_shift;
constexpr unsigned options_shift = 16;  // within the MAC, above any offset in the first window

constexpr uint32_t no_scale = 0x0f;
constexpr uint32_t sack_bit = 0x10;
constexpr uint32_t timestamp_bits = 0x1f;
constexpr uint32_t no_timestamps = 0x20;

struct cookie_contents {
    wire::flow_key key;
    uint64_t epoch;
    uint32_t low_bits;
    uint32_t option_bits;

    // The peer's ISN and the option bits are added, not hashed. So the peer's later segments can be told from
    // unrelated ones, and the options can be recovered if the timestamp that held them was stripped.
    seq32 sealed_with(const secret& sealing, seq32 peer_isn) const {
        const auto mac = static_cast<uint32_t>(sealing.hash(cookie_contents{key, epoch, low_bits, 0}));
        return {(mac + peer_isn.raw - (option_bits << options_shift)) << mac_shift | low_bits};
    }
    // How far the segment lies beyond the peer's first byte, if it acknowledges this cookie.
    uint32_t offset_of(const wire::tcp_header& ack, const secret& sealing) const {
        return sealed_with(sealing, ack.seq - 1).since(ack.ack - 1) >> mac_shift;
    }
};

uint32_t epoch_at(instant now) {
    return static_cast<uint32_t>(now.time_since_epoch() / cookie_epoch);
}

bool is_plain_ack(const wire::tcp_header& header) {
    namespace flag = wire::tcp_flag;
    return (header.flags & (flag::syn | flag::rst | flag::ack)) == flag::ack;
}

cookie_contents claimed_by(const segment& ack, instant now) {
    const wire::tcp_options& options = ack.header.options;
    const uint32_t low_bits = (ack.header.ack.raw - 1) & ((1U << mac_shift) - 1);
    return {
        ack.key, epoch_at(now) - ((epoch_at(now) ^ low_bits >> epoch_shift) & 1), low_bits,
        options.has(wire::tcp_option::timestamps) ? options.timestamp_echo & timestamp_bits : no_timestamps};
}

}  // namespace

void syn_cookies::send(const segment& syn, const packet::path& reply, const profile& config) {
    namespace option = wire::tcp_option;
    const syn_offer theirs = read_offer(syn.header, syn.key);
    syn_offer ours{.mss = static_cast<uint16_t>(reply.mtu - header_overhead(reply)),
                   .window_scale = cookie::window_scale,
                   .options = static_cast<uint8_t>(theirs.options & options_of(config))};
    uint32_t option_bits = no_timestamps;
    if (ours.has(option::timestamps)) {
        option_bits = (ours.has(option::window_scale) ? theirs.window_scale : no_scale) |
                      (ours.has(option::sack_permitted) ? sack_bit : 0);
        // Rounded down, so that the connection's later timestamps are never older.
        const uint32_t clock = env_.coarse_now.raw + env_.isns.choose(syn.key, env_.now).timestamp_offset;
        ours.timestamp = ((clock - timestamp_bits) & ~timestamp_bits) | option_bits;
    } else {
        ours.options = 0;
    }

    const ecn::context with{config.ecn, env_.ecn, syn.key.remote_address, env_.now};
    ecn::feedback feedback;
    feedback.open_passive(with, traits_of(config), syn.header, syn.marks.last);
    wire::tcp_header answer{.ack = theirs.isn + 1, .flags = wire::tcp_flag::syn | wire::tcp_flag::ack};
    write_offer(answer, ours, config);
    answer.options.timestamp_echo = theirs.timestamp;
    const ecn::codepoint mark = feedback.stamp(with, answer, {.kind = ecn::packet_kind::syn_ack});

    const auto mss_index =
        static_cast<uint32_t>(std::ranges::upper_bound(cookie_mss, theirs.mss) - cookie_mss.begin() - 1);
    const uint32_t epoch = epoch_at(env_.now);
    const uint32_t low_bits =
        (epoch & 1) << epoch_shift | uint32_t{feedback.cookie_bits()} << ecn_shift | mss_index;
    answer.seq = cookie_contents{syn.key, epoch, low_bits, option_bits}.sealed_with(key_, theirs.isn);
    valid_until_ = env_.now + 2 * cookie_epoch;
    env_.count(counter::cookies_sent);
    env_.send_stateless(reply, answer, mark);
}

bool syn_cookies::is_ahead(const segment& ack) const {
    const wire::tcp_options& options = ack.header.options;
    if (env_.now >= valid_until_ || !is_plain_ack(ack.header) ||
        claimed_by(ack, env_.now).offset_of(ack.header, key_) > receive_window::max_field) {
        return false;
    }
    const coarse_time echoed{options.timestamp_echo - env_.isns.choose(ack.key, env_.now).timestamp_offset};
    return !options.has(wire::tcp_option::timestamps) || env_.coarse_now.since(echoed) <= 2 * cookie_epoch;
}

bool syn_cookies::drop_if_ahead(const segment& ack) {
    const bool ahead = is_ahead(ack);
    env_.count(counter::drop_ahead_of_cookie, ahead ? 1 : 0);
    return ahead;
}

std::optional<cookie> syn_cookies::check(const segment& ack) const {
    namespace option = wire::tcp_option;
    const wire::tcp_header& header = ack.header;
    if (env_.now >= valid_until_ || !is_plain_ack(header)) {
        return std::nullopt;
    }
    const cookie_contents claimed = claimed_by(ack, env_.now);
    const bool stamped = header.options.has(option::timestamps);
    const uint32_t sum =
        (claimed.offset_of(header, key_) + (claimed.option_bits << options_shift)) & mac_bits;
    const uint32_t option_bits = sum >> options_shift;
    if (sum != option_bits << options_shift ||
        (stamped ? option_bits != claimed.option_bits : option_bits > no_timestamps)) {
        return std::nullopt;
    }
    const uint32_t low_bits = claimed.low_bits;
    cookie remembered{.offer = {.isn = header.seq - 1, .mss = cookie_mss[low_bits % cookie_mss.size()]},
                      .ecn_bits = static_cast<uint8_t>(low_bits >> ecn_shift & 0xf)};
    if (option_bits != no_timestamps) {
        const bool scaled = (option_bits & no_scale) != no_scale;
        remembered.offer.timestamp = stamped ? header.options.timestamp : 0;
        remembered.offer.window_scale = static_cast<uint8_t>(scaled ? option_bits & no_scale : 0);
        remembered.offer.options =
            static_cast<uint8_t>((stamped ? option::timestamps : 0) | (scaled ? option::window_scale : 0) |
                                 ((option_bits & sack_bit) != 0 ? option::sack_permitted : 0));
    }
    return remembered;
}

}  // namespace aceline::tcp
