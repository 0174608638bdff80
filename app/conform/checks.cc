#include "app/conform/checks.h"

#include <fmt/format.h>

#include <utility>

namespace aceline::conform {
namespace {

bool includes(value_set set, size_t value) {
    return (set >> value & 1) != 0;
}

// RFC 9768 Table 5.
bool is_well_formed(const segment& any) {
    return any.option_length == 0 || (!any.header.options.accecn.experimental &&
                                      any.option_length == any.header.options.accecn.length());
}

// RFC 2883 section 4: the first block lies below the ACK number, or within the second.
bool has_dsack(const wire::tcp_header& header) {
    const std::span<const wire::sack_block> blocks = header.options.sack_blocks();
    return !blocks.empty() && (!blocks[0].end.after(header.ack) ||
                               (blocks.size() > 1 && !blocks[0].start.before(blocks[1].start) &&
                                !blocks[0].end.after(blocks[1].end)));
}

std::optional<mismatch> compare_counters(const step& wanted, const segment& got, const endpoint& end) {
    std::optional<mismatch> absent;
    for (size_t field = 0; field < counter_names.size(); ++field) {
        const std::optional<counter_check>& check = wanted.counters[field];
        const std::optional<uint32_t> value = got.counter(field);
        if (!value && includes(wanted.has_counters, field) &&
            (got.option_length != 0 || !wanted.option_may_be_absent)) {
            return mismatch{fmt::format("has no {} field", counter_names[field])};
        }
        if (check && value && *value != check->value.value_or(end.counter_for_sent(field))) {
            return mismatch{fmt::format("has {}={}", counter_names[field], *value)};
        }
        if (check && !value && !check->may_be_absent) {
            absent = mismatch{fmt::format("has no {} field", counter_names[field]), true};
        }
    }
    return absent;
}

std::optional<mismatch> compare_options(const step& wanted, const segment& got) {
    const wire::tcp_options& options = got.header.options;
    const auto differs = [](std::optional<bool> asked, bool actual) { return asked && *asked != actual; };
    if ((wanted.option && *wanted.option != got.form()) ||
        differs(wanted.has_option, got.option_length != 0) ||
        differs(wanted.well_formed, is_well_formed(got))) {
        return mismatch{got.option_length == 0
                            ? "has no AccECN option"
                            : fmt::format("has {} AccECN option of order {:d} and length {}",
                                          options.accecn.experimental ? "an experimental" : "an",
                                          options.accecn.order1, got.option_length)};
    }
    if (differs(wanted.sack_permitted, options.has(wire::tcp_option::sack_permitted))) {
        return mismatch{*wanted.sack_permitted ? "does not permit SACK" : "permits SACK"};
    }
    if (differs(wanted.dsack, has_dsack(got.header))) {
        return mismatch{*wanted.dsack ? "has no D-SACK block" : "has a D-SACK block"};
    }
    if (options.sack_count < wanted.least_sack_blocks.value_or(0) ||
        options.sack_count > wanted.most_sack_blocks.value_or(UINT32_MAX)) {
        return mismatch{
            fmt::format("has {} SACK block{}", options.sack_count, options.sack_count == 1 ? "" : "s")};
    }
    return std::nullopt;
}

}  // namespace

bool is_subject_of(const step& wanted, const arrival& seen, const endpoint& end) {
    using namespace wire::tcp_flag;
    const segment& got = seen.segment;
    if (wanted.subject == subject::last) {
        return true;
    }
    if (got.has(rst)) {
        return wanted.subject == subject::rst;
    }
    if (got.has(syn)) {
        return wanted.subject == (got.has(ack) ? subject::syn_ack : subject::syn);
    }
    // A segment that acknowledges all our data was made after the peer had seen everything sent before that.
    const bool current = seen.acked == end.snd_nxt() || wanted.quantifier == quantifier::all;
    switch (wanted.subject) {
        case subject::segment:
        case subject::silence:
            return seen.novelty != novelty::window_probe;
        case subject::ack:
            return seen.novelty != novelty::window_probe && current;
        case subject::fin:
            return got.has(fin);
        case subject::pure_ack:
            return seen.novelty != novelty::window_probe && got.length == 0 && !got.has(fin);
        case subject::data:
            return seen.novelty == novelty::new_data && current;
        case subject::resend:
            return seen.novelty == novelty::resent_data && current;
        default:
            return false;
    }
}

std::optional<mismatch> compare(const step& wanted, const arrival& seen, const endpoint& end) {
    const segment& got = seen.segment;
    const uint8_t flags = got.header.ace();
    if (wanted.flags && !includes(*wanted.flags, flags)) {
        return mismatch{wanted.text.find(" ace=") != std::string::npos
                            ? fmt::format("has ace={}", flags)
                            : fmt::format("has flags={:03b}", flags)};
    }
    if (wanted.ecn && !includes(*wanted.ecn, static_cast<size_t>(got.ecn))) {
        return mismatch{fmt::format("has ecn={}", codepoint_names[static_cast<size_t>(got.ecn)])};
    }
    if (wanted.length && *wanted.length != got.length) {
        return mismatch{fmt::format("has len={}", got.length)};
    }
    // SCE section 6.2.
    if (wanted.sce_dscp && *wanted.sce_dscp != (got.dscp == 3 || got.dscp == 7 || got.dscp == 11)) {
        return mismatch{fmt::format("has DSCP {}", got.dscp)};
    }
    if (wanted.same_isn && *wanted.same_isn != (got.header.seq == end.peer_isn())) {
        return mismatch{*wanted.same_isn ? "has another ISN" : "has the same ISN"};
    }
    if (std::optional<mismatch> wrong = compare_options(wanted, got)) {
        return wrong;
    }
    return compare_counters(wanted, got, end);
}

totals totals_of(const endpoint& end) {
    totals sum;
    uint32_t ace = 5;
    bool handshake_ack_is_next = false;  // its ACE field is no count
    for (const arrival& seen : end.arrivals()) {
        const segment& got = seen.segment;
        if (seen.novelty == novelty::new_data) {
            sum.bytes += got.length;
            sum.ce_bytes += got.ecn == wire::ecn_codepoint::ce ? got.length : 0;
        }
        if (got.has(wire::tcp_flag::syn | wire::tcp_flag::rst)) {
            handshake_ack_is_next = !got.has(wire::tcp_flag::ack);
        } else if (!std::exchange(handshake_ack_is_next, false) && seen.acked > sum.acked &&
                   seen.acked <= end.snd_nxt()) {
            sum.acked = seen.acked - 1;
            sum.marks += (got.header.ace() - ace) % 8;
            ace = got.header.ace();
            ++sum.acks;
        }
    }
    return sum;
}

}  // namespace aceline::conform
