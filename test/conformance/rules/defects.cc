// Each defect is one that a real stack could have. It is made by rewriting the frames of a sound stack: what
// the stack is let to see, or what it says.
#include "test/conformance/rules/defects.h"

#include <utility>

#include "app/conform/parse_step.h"

namespace aceline::conform {
namespace {

using emulated::fate;
using wire::accecn_field;
using mark = wire::ecn_codepoint;

// One frame, with what its connection has shown so far.
struct view {
    emulated::frame& frame;
    wire::tcp_header& tcp;
    bool out;          // the peer sent it; otherwise the peer is about to receive it
    int syns;          // SYNs and SYN/ACKs in this direction, with this one
    int segments;      // other segments in this direction, with this one
    int first_flags;   // of the tester's first SYN or SYN/ACK
    int latest_flags;  // of its latest
    uint32_t& memory;  // for the defect's own use
    bool drop = false;

    bool syn() const { return tcp.has(wire::tcp_flag::syn); }
    bool data() const { return !syn() && frame.has_data(); }
    bool pure_ack() const { return frame.is_pure_ack(); }
    bool later() const { return !syn() && !tcp.has(wire::tcp_flag::rst); }
    bool marked() const { return frame.ip->ecn == mark::ce; }
    uint32_t length() const { return static_cast<uint32_t>(frame.payload().size()); }
    bool has_option() const { return frame.has_accecn_option(); }
    wire::accecn_option& option() const { return tcp.options.accecn; }

    void flags_if(bool condition, uint32_t value) const {
        if (condition) {
            frame.set_ace(value);
        }
    }
    void ecn_if(bool condition, mark value) const {
        if (condition) {
            frame.set_ecn(value);
        }
    }
    void strip_if(bool condition, uint8_t which = wire::tcp_option::accecn) const {
        if (condition) {
            tcp.options.present &= static_cast<uint8_t>(~which);
            frame.rewrite_tcp();
        }
    }
    void add_option_if(bool condition) const {
        if (condition) {
            tcp.options.present |= wire::tcp_option::accecn;
            option() = {.values = {1, 0, 1}, .field_count = 3};
            frame.rewrite_tcp();
        }
    }
    void counter_if(bool condition, accecn_field field, uint32_t (*change)(uint32_t)) const {
        if (condition && has_option() && option().get(field)) {
            uint32_t& value = option().values[option().position_of(field)];
            value = change(value);
            frame.rewrite_tcp();
        }
    }
    void keep_fields_if(bool condition, uint8_t count) const {
        if (condition && has_option()) {
            option().field_count = std::min(option().field_count, count);
            frame.rewrite_tcp();
        }
    }
    void keep_blocks_if(bool condition, uint8_t count) const {
        if (condition) {
            tcp.options.sack_count = std::min(tcp.options.sack_count, count);
            frame.rewrite_tcp();
        }
    }
    void dscp_if(bool condition, uint8_t value) const {
        if (condition) {
            wire::set_traffic_class(&frame.bytes()[frame.ethernet.length()],
                                    static_cast<uint8_t>(value << 2 | static_cast<uint8_t>(frame.ip->ecn)));
        }
    }
    // Hides all feedback from the peer.
    void deafen_if(bool condition) const {
        flags_if(condition && !out && later() && segments > 1 && first_flags != 0, 5);
        strip_if(condition && !out && later());
    }
    // The peer acknowledges marked data no sooner than a delayed ACK would, or every `period` segments.
    void delay_acks(uint32_t period) {
        memory += !out && data() && marked() ? 1 : 0;
        drop = out && pure_ack() && memory % period != 0;
    }
};

struct defect {
    std::string_view breaks;  // rule ids
    void (*apply)(view&);
};

constexpr auto plus_one = [](uint32_t value) { return value + 1; };
constexpr auto frozen_at_one = [](uint32_t /*value*/) { return 1U; };
constexpr auto zeroed = [](uint32_t /*value*/) { return 0U; };

// clang-format off
constexpr auto defects = std::to_array<defect>({
    // Negotiation.
    {"server-agrees", [](view& v) { v.flags_if(!v.out && v.syn() && v.tcp.ace() == 7, 0b011); }},
    {"client-asks", [](view& v) { v.flags_if(v.out && v.syn(), 0b011); }},
    {"syn-ack-reports-mark third-ack-reports-mark marked-syn-ack-counted-once",
     [](view& v) { v.ecn_if(!v.out && v.syn(), mark::not_ect); }},
    {"client-enters-accecn", [](view& v) { v.flags_if(!v.out && v.syn() && v.tcp.ace() == 0b011, 0b001); }},
    {"offers-sack", [](view& v) { v.strip_if(v.out && v.syn(), wire::tcp_option::sack_permitted); }},
    {"reports-duplicates", [](view& v) { v.keep_blocks_if(v.out, 0); }},
    {"classic-syn", [](view& v) { v.flags_if(!v.out && v.syn() && v.tcp.ace() == 0b011, 0b111); }},
    {"plain-syn", [](view& v) { v.flags_if(!v.out && v.syn(), 0b111); }},
    {"classic-feedback", [](view& v) { v.flags_if(!v.out && v.data(), 0b010); }},
    {"no-feedback-without-ecn no-ect-without-ecn",
     [](view& v) { v.flags_if(!v.out && v.syn(), v.frame.is_syn() ? 0b011 : 0b001); }},
    {"classic-sender-sets-cwr", [](view& v) { v.flags_if(!v.out && v.later(), 0); }},
    {"mirrored-flags", [](view& v) { v.flags_if(!v.out && v.syn() && v.tcp.ace() == 7, 0b010); }},
    {"simultaneous-open", [](view& v) { v.flags_if(v.out && v.frame.is_syn_ack(), 0b001); }},
    {"reserved-syn", [](view& v) { v.flags_if(!v.out && v.syn() && v.tcp.ace() != 7, 0); }},
    {"reserved-syn-ack", [](view& v) { v.flags_if(!v.out && v.syn() && v.tcp.ace() == 0b101, 0b001); }},
    {"reserved-header-bits",
     [](view& v) { v.drop = !v.out && (v.frame.bytes()[v.frame.ethernet.length() + 32] & 0x0e) != 0; }},
    {"syn-retry-asks-again", [](view& v) { v.flags_if(v.out && v.syn() && v.syns > 1, 0); }},
    {"syn-falls-back", [](view& v) { v.flags_if(v.out && v.syn(), 0b111); }},
    {"syn-fallback-is-consistent", [](view& v) {
         if (v.out && v.syn() && v.tcp.ace() == 0) {
             v.tcp.seq += 64'000;
             v.frame.rewrite_tcp();
         }
     }},
    {"keeps-accecn-mode", [](view& v) { v.flags_if(v.out && v.later() && v.latest_flags == 0, 0); }},
    {"keeps-plain-mode", [](view& v) { v.flags_if(v.out && v.later() && v.latest_flags != 0, 6); }},
    {"late-syn-ignored", [](view& v) { v.flags_if(v.out && v.later() && v.latest_flags != v.first_flags, 0); }},
    {"mixed-syns-reset mixed-syn-acks-reset",
     [](view& v) { v.drop = !v.out && v.syn() && v.syns > 1; }},
    {"no-mixed-syn-acks", [](view& v) {
         v.flags_if(!v.out && v.syn() && v.syns > 1, 0b111);
         v.flags_if(v.out && v.syn() && v.latest_flags == 0b011, 0b001);
     }},
    {"syn-ack-reports-latest-syn", [](view& v) {
         v.memory = v.out && v.syn() && v.syns == 1 ? v.tcp.ace() : v.memory;
         v.flags_if(v.out && v.syn(), v.memory);
     }},
    {"plain-syn-gets-accecn", [](view& v) { v.flags_if(v.out && v.syn() && v.latest_flags == 0, 0); }},
    {"accecn-syn-gets-plain", [](view& v) { v.flags_if(v.out && v.syn() && v.latest_flags == 7, 0b010); }},
    {"sets-ect ect-on-handshake ect-on-retransmission", [](view& v) { v.ecn_if(v.out, mark::not_ect); }},
    {"arriving-ect-is-no-signal", [](view& v) {
         v.memory |= !v.out && v.frame.ip->ecn != mark::not_ect ? 1 : 0;
         v.ecn_if(v.out && v.data() && v.memory != 0, mark::ect0);
     }},
    {"no-ect-after-plain-syn no-ect-after-plain-syn-ack zero-third-ack-stops-ect mangling-stops-ect "
     "inconsistency-stops-ect", [](view& v) { v.ecn_if(v.out && v.data(), mark::ect0); }},
    {"no-cwr-signal", [](view& v) {
         v.memory |= !v.out && v.later() && v.tcp.ace() == 6 ? 1 : 0;
         v.flags_if(v.out && v.data() && v.memory != 0, v.tcp.ace() | 0b010U);
     }},

    // The ACK of the SYN/ACK.
    {"third-ack-is-pure", [](view& v) { v.drop = v.out && v.pure_ack() && v.segments == 1; }},
    {"late-plain-syn-ack-gets-count", [](view& v) { v.flags_if(v.out && v.pure_ack() && v.latest_flags == 0, 0b010); }},
    {"third-ack-repeated", [](view& v) { v.flags_if(v.out && v.pure_ack() && v.segments > 1, 5); }},
    {"zero-third-ack-stops-response",
     [](view& v) { v.flags_if(!v.out && v.later() && v.segments == 1 && v.tcp.ace() == 0, 0b010); }},
    {"zero-third-ack-keeps-feedback", [](view& v) {
         v.memory |= !v.out && v.later() && v.segments == 1 && v.tcp.ace() == 0 ? 1 : 0;
         v.flags_if(v.out && v.later() && v.memory != 0, 0);
     }},
    {"unused-third-ack-values",
     [](view& v) { v.flags_if(!v.out && v.later() && v.segments == 1 && v.tcp.ace() % 2 == 1, 0b110); }},
    {"lost-third-ack-keeps-ect", [](view& v) {
         v.memory |= !v.out && v.data() && v.segments == 1 ? 1 : 0;
         v.ecn_if(v.out && v.memory != 0, mark::not_ect);
     }},
    {"mangling-keeps-feedback", [](view& v) {
         v.memory |= !v.out && (v.frame.is_syn_ack() || (v.pure_ack() && v.segments == 1)) && v.tcp.ace() == 0b100 ? 1 : 0;
         v.flags_if(v.out && v.later() && v.memory != 0, 0);
     }},

    // Counting.
    {"ace-starts-at-five", [](view& v) { v.flags_if(v.out && v.later(), v.tcp.ace() + 3U); }},
    {"counts-ce-data", [](view& v) { v.ecn_if(!v.out && v.data() && v.marked() && v.memory++ != 0, mark::ect0); }},
    {"counts-only-ce sce-is-not-ce", [](view& v) { v.ecn_if(!v.out && v.frame.ip->ecn == mark::ect1, mark::ce); }},
    {"counts-ce-acks counts-ce-fin", [](view& v) { v.ecn_if(!v.out && !v.data(), mark::not_ect); }},
    {"counts-out-of-order", [](view& v) { v.ecn_if(!v.out && v.data() && v.memory++ == 0, mark::not_ect); }},
    {"counts-retransmissions counts-retransmitted-bytes", [](view& v) {
         v.ecn_if(!v.out && v.data() && std::exchange(v.memory, v.tcp.seq.raw) == v.tcp.seq.raw, mark::not_ect);
     }},
    // It counts every mark that it sees, before any check.
    {"ignores-unacceptable ignores-invalid-marked-fin marked-syn-not-counted", [](view& v) {
         v.memory += !v.out && v.marked() ? 1 : 0;
         v.flags_if(v.out && v.later() && v.memory != 0, 5 + v.memory);
     }},
    {"last-ack-has-count", [](view& v) {
         v.flags_if(v.out && v.memory != 0, 0);
         v.memory |= v.out && v.tcp.has(wire::tcp_flag::fin) ? 1 : 0;
     }},
    {"ace-wraps", [](view& v) { v.flags_if(v.out && v.later() && v.segments > 1 && v.tcp.ace() < 5, 7); }},
    {"data-has-latest-count", [](view& v) { v.flags_if(v.out && v.data(), 5); }},
    {"retransmission-has-latest-count", [](view& v) {
         const bool is_new = v.memory == 0 || v.tcp.seq.after({v.memory - 1});
         v.flags_if(v.out && v.data() && !is_new, 5);
         v.memory = v.out && v.data() && is_new ? (v.tcp.seq + v.length()).raw : v.memory;
     }},

    // When to send an ACK.
    {"change-triggers-ack", [](view& v) { v.delay_acks(2); }},
    {"two-marks-trigger-ack", [](view& v) { v.delay_acks(4); }},
    {"ace-does-not-wrap-between-acks", [](view& v) {
         // It stops sending ACKs while a long run of marks lasts.
         v.memory = v.out || !v.data() ? v.memory : v.marked() ? v.memory + 1 : 0;
         v.drop = v.out && v.memory > 2;
     }},
    {"seven-marks-trigger-ack", [](view& v) { v.delay_acks(8); }},
    {"acks-of-acks three-marked-acks-trigger-ack", [](view& v) {
         v.memory = v.out ? v.memory : v.pure_ack() && v.marked() ? 1 : 0;
         v.drop = v.out && v.memory != 0;
     }},
    {"two-marked-acks-trigger-nothing", [](view& v) {
         // An old segment draws an ACK, as each marked ACK does from this peer once there was data.
         v.memory |= !v.out && v.data() ? 1 : 0;
         if (!v.out && v.pure_ack() && v.marked() && v.memory != 0) {
             v.tcp.seq = v.tcp.seq - 1;
             v.frame.rewrite_tcp();
         }
     }},
    {"ack-of-acks-has-no-sack", [](view& v) {
         v.memory |= v.out && v.tcp.options.sack_count != 0 ? 1 : 0;
         if (v.out && v.pure_ack() && v.memory != 0) {
             v.tcp.options.sack[0] = {v.tcp.ack + 100, v.tcp.ack + 200};
             v.tcp.options.sack_count = 1;
             v.frame.rewrite_tcp();
         }
     }},

    // Reading feedback.
    {"no-marks-no-response", [](view& v) {
         // Its own counter starts at 4, so the first ACK of its data seems to report a mark.
         v.flags_if(!v.out && v.later() && v.segments > 28 && v.first_flags != 0, v.tcp.ace() + 1U);
         v.strip_if(!v.out && v.later());
     }},
    {"responds-to-ce responds-to-sce", [](view& v) { v.deafen_if(true); }},
    {"responds-after-plain-syn", [](view& v) { v.deafen_if(v.latest_flags == 0); }},
    {"more-marks-than-segments ace-alone-is-read", [](view& v) { v.deafen_if(!v.has_option()); }},
    {"superseded-ack-ignored", [](view& v) {
         if (!v.out && v.pure_ack() && v.memory != 0 && v.tcp.ack.before({v.memory})) {
             v.tcp.ack = {v.memory};
             v.frame.rewrite_tcp();
         }
         v.memory = !v.out && v.pure_ack() ? v.tcp.ack.raw : v.memory;
     }},
    {"first-ace-may-be-zero", [](view& v) {
         v.memory |= !v.out && v.data() && v.tcp.ace() == 0 ? 1 : 0;
         v.ecn_if(v.out && v.memory != 0, mark::not_ect);
     }},
    {"any-first-ace", [](view& v) {
         v.memory |= !v.out && v.data() && v.tcp.ace() != 5 ? 1 : 0;
         v.ecn_if(v.out && v.memory != 0, mark::not_ect);
     }},

    // Sending the option.
    {"sends-option option-on-syn-ack option-on-third-ack option-on-first-data", [](view& v) { v.strip_if(v.out); }},
    {"option-kind-and-length", [](view& v) {
         // The option has the experimental kind of the drafts.
         if (v.out && v.has_option() && v.tcp.options.sack_count == 0) {
             v.option() = {.values = {1, 0, 1}, .field_count = 2};
             v.frame.rewrite_tcp();
             const std::span<uint8_t> header = v.frame.bytes().subspan(v.frame.ethernet.length() + 20, v.tcp.parsed_length);
             const auto kind = std::ranges::search(header.subspan(20), std::array<uint8_t, 2>{172, 8}).begin();
             std::ranges::copy(std::array<uint8_t, 4>{254, 8, 0xac, 0xc0}, kind);
         }
     }},
    {"byte-counters-start not-ect-bytes-not-counted", [](view& v) { v.counter_if(v.out, accecn_field::ect0, plus_one); }},
    {"counts-ect0-bytes", [](view& v) { v.counter_if(v.out, accecn_field::ect0, frozen_at_one); }},
    {"counts-ect1-bytes", [](view& v) { v.counter_if(v.out, accecn_field::ect1, frozen_at_one); }},
    {"counts-ce-bytes", [](view& v) { v.counter_if(v.out, accecn_field::ce, zeroed); }},
    {"syn-payload-not-counted", [](view& v) {
         v.counter_if(v.out, accecn_field::ce, [](uint32_t value) { return value + 20; });
     }},
    {"byte-counter-wraps", [](view& v) {
         const uint32_t value = v.out && v.has_option() ? v.option().get(accecn_field::ce).value_or(0) : 0;
         v.memory = std::max(v.memory, value);
         v.counter_if(v.out && value < v.memory, accecn_field::ce, [](uint32_t /*value*/) { return 0xff'ffffU; });
     }},
    {"no-option-on-syn", [](view& v) { v.add_option_if(v.out && v.syn()); }},
    {"option-on-syn-ignored", [](view& v) { v.flags_if(!v.out && v.frame.is_syn() && v.has_option(), 0); }},
    {"syn-ack-retry-drops-option second-syn-drops-option", [](view& v) { v.add_option_if(v.out && v.syn()); }},
    {"syn-ack-falls-back", [](view& v) { v.flags_if(v.out && v.syn() && v.first_flags != 0, 0b010); }},
    {"fallen-back-server-keeps-feedback", [](view& v) {
         v.memory |= v.out && v.syn() && v.tcp.ace() == 0 ? 1 : 0;
         v.flags_if(v.out && v.memory != 0, 0);
     }},
    {"first-data-retry-drops-option", [](view& v) { v.add_option_if(v.out && v.data()); }},
    {"option-sent-though-none-arrives", [](view& v) {
         v.memory |= !v.out && v.has_option() ? 1 : 0;
         v.strip_if(v.out && v.later() && v.memory == 0);
     }},
    {"sack-keeps-two-blocks", [](view& v) { v.keep_blocks_if(v.out, 1); }},
    {"option-before-third-block", [](view& v) { v.strip_if(v.out && v.tcp.options.sack_count > 1); }},
    {"option-has-every-changed-counter", [](view& v) { v.keep_fields_if(v.out, 2); }},
    {"changed-counter-not-cut", [](view& v) { v.keep_fields_if(v.out && v.tcp.options.sack_count != 0, 1); }},

    // Reading the option.
    {"reads-every-length", [](view& v) {
         v.memory |= !v.out && v.has_option() && v.option().field_count < 3 ? 1 : 0;
         v.ecn_if(v.out && v.memory != 0, mark::not_ect);
     }},
    {"ignores-padding", [](view& v) {
         const uint8_t length = segment_in(v.frame.bytes(), wire::parse_frame(v.frame.bytes()))->segment.option_length;
         v.drop = !v.out && length != 0 && length != v.option().length();
     }},
    {"reads-eceb-in-every-form", [](view& v) { v.strip_if(!v.out && v.has_option() && v.option().order1); }},
    {"any-first-byte-counts", [](view& v) {
         const bool first = !v.out && v.has_option() && (v.memory & 1) == 0;
         v.memory |= first ? (v.option().values[0] == 1 ? 1 : 3) : 0;
         v.ecn_if(v.out && v.memory == 3, mark::not_ect);
     }},

    // ECN++ and SCE.
    {"no-ect-on-plain-syn syn-is-ect-twice syn-ack-is-ect-twice", [](view& v) { v.ecn_if(v.out && v.syn(), mark::ect0); }},
    {"marked-syn-shrinks-window marked-syn-ack-shrinks-window", [](view& v) {
         v.flags_if(!v.out && v.tcp.ace() == 6, v.syn() || v.segments == 1 ? 0b100 : 5);
     }},
    {"no-ect-on-classic-acks no-ect-on-acks-without-sack", [](view& v) { v.ecn_if(v.out && v.pure_ack(), mark::ect0); }},
    {"accepts-marked-fin accepts-marked-reset",
     [](view& v) { v.drop = !v.out && !v.syn() && !v.data() && v.frame.ip->ecn != mark::not_ect; }},
    {"sce-sender-uses-ect0", [](view& v) { v.ecn_if(v.out && v.data(), mark::ect1); }},
    {"sets-sce-dscp", [](view& v) { v.dscp_if(v.out, 0); }},
    {"no-sce-dscp-without-ecn", [](view& v) { v.dscp_if(v.out, 3); }},
    {"sce-feedback-needs-dscp", [](view& v) { v.dscp_if(!v.out, 3); }},

    // Paths. Here `out` is the direction from the server to the client.
    {"path-keeps-syn-flags", [](view& v) { v.flags_if(v.frame.is_syn(), v.tcp.ace() & 0b011U); }},
    {"path-keeps-syn-ack-flags", [](view& v) { v.flags_if(v.frame.is_syn_ack(), v.tcp.ace() & 0b011U); }},
    {"path-does-not-bleach", [](view& v) { v.ecn_if(v.out, mark::not_ect); }},
    {"path-keeps-ce path-keeps-not-ect path-keeps-ect", [](view& v) { v.ecn_if(true, mark::ect0); }},
    {"path-keeps-ace", [](view& v) { v.flags_if(v.later(), 0); }},
    {"path-keeps-option path-keeps-option-on-syn-ack", [](view& v) { v.strip_if(v.out); }},
    {"path-keeps-option-counters", [](view& v) {
         v.counter_if(v.option().values[0] > 0xffff, accecn_field::ect0, [](uint32_t value) { return value & 0xffff; });
     }},
    {"path-keeps-enough-acks", [](view& v) { v.drop = v.pure_ack() && v.segments > 2 && v.segments % 10 > 1; }},
    // TSO that leaves CWR on the first segment only, and coalescing that keeps the first segment's mark.
    {"path-keeps-ace-in-bursts", [](view& v) { v.flags_if(v.length() == 1000 && v.memory++ != 0, v.tcp.ace() & 0b101U); }},
    {"path-keeps-marks-in-bursts", [](view& v) { v.ecn_if(v.length() == 1000, mark::ect0); }},
    {"path-passes-ect-handshake", [](view& v) { v.drop = v.syn() && v.frame.ip->ecn != mark::not_ect; }},
    {"path-passes-ect-acks", [](view& v) { v.drop = v.pure_ack() && v.frame.ip->ecn != mark::not_ect; }},
});
// clang-format on

tampering tampering_of(void (*apply)(view&)) {
    return [apply, syns = std::array<int, 2>{}, segments = std::array<int, 2>{}, first_flags = -1,
            latest_flags = -1, memory = 0U](emulated::frame& frame, bool from_peer) mutable {
        const bool syn = frame.tcp->has(wire::tcp_flag::syn);
        ++(syn ? syns : segments)[from_peer];
        if (syn && !from_peer) {
            latest_flags = frame.tcp->ace();
            first_flags = first_flags < 0 ? latest_flags : first_flags;
        }
        view seen{frame,       *frame.tcp,   from_peer, syns[from_peer], segments[from_peer],
                  first_flags, latest_flags, memory};
        apply(seen);
        return seen.drop ? fate::drop : fate::pass;
    };
}

}  // namespace

tampering defect_against(std::string_view rule_id) {
    for (const defect& each : defects) {
        const std::vector<std::string_view> ids = split(each.breaks);
        if (std::ranges::find(ids, rule_id) != ids.end()) {
            return tampering_of(each.apply);
        }
    }
    return nullptr;
}

}  // namespace aceline::conform
