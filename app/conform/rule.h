// A rule of a specification, with the scripts that test it. docs/conform.md describes their language.
#pragma once

#include <array>
#include <optional>
#include <string>
#include <vector>

#include "base/time.h"

namespace aceline::conform {

// What is under test. The tester plays the other end, or both ends of a path.
enum class role : uint8_t { server, client, path };
inline constexpr std::array<std::string_view, 3> role_names{"server", "client", "path"};

// One of the tester's own ends.
enum class side : uint8_t { client, server };

// `advice` is what a specification asks for without capitals. A `premise` is no requirement and is not
// reported: other rules come after it because they can be judged only where it holds.
enum class level : uint8_t { must, should, advice, premise };
inline constexpr std::array<std::string_view, 4> level_names{"MUST", "SHOULD", "ADVICE", "PREMISE"};

// An `expect` that is not met fails the rule. A `need` that is not met leaves it untested.
enum class verb : uint8_t { send, expect, need, wait, hold };

// The next segment of a kind; any one that arrives in time; or every one of the connection so far.
enum class quantifier : uint8_t { next, some, all };

enum class subject : uint8_t {
    // Sent or expected.
    syn,
    syn_ack,
    ack,
    data,
    fin,
    rst,
    // Only sent.
    request,
    acks,
    // Only expected.
    segment,
    pure_ack,
    resend,
    last,
    silence,
    flight,
    total,
};

// How an ACK reports the first segment that it newly covers.
enum class report : uint8_t { honestly, as_ce, as_ce_bytes_only, as_ect1 };

// Bit n stands for the value n.
using value_set = uint8_t;

// By IP-ECN codepoint, and by wire::accecn_field.
inline constexpr std::array<std::string_view, 4> codepoint_names{"not-ect", "ect1", "ect0", "ce"};
inline constexpr std::array<std::string_view, 3> counter_names{"e0b", "ceb", "e1b"};
// The SYN/ACKs that agree to AccECN: 010, 011, 100 and 110.
inline constexpr value_set accecn_answers = 0b0101'1100;

struct option_form {
    bool order1 = false;
    uint8_t length = 0;  // 0 is no option

    friend bool operator==(const option_form&, const option_form&) = default;
};

struct counter_check {
    std::optional<uint32_t> value;  // unset: what the tester has sent with that codepoint
    bool may_be_absent = false;
};

struct step {
    conform::verb verb = verb::send;
    conform::side side = side::client;
    conform::quantifier quantifier = quantifier::next;
    conform::subject subject = subject::segment;
    std::string text;         // as written, without the comment
    std::string explanation;  // the comment: what it means if this step is not met

    // What is sent, or what is accepted.
    std::optional<value_set> flags;  // AE, CWR and ECE
    std::optional<value_set> ecn;
    std::optional<option_form> option;
    std::optional<uint32_t> length;

    // Only for sending.
    bool mangled = false;  // report an invalid change of the handshake's IP-ECN field
    bool offers_sack = true;
    bool asks_to_close = false;  // of an HTTP request
    conform::report report = report::honestly;
    std::optional<uint32_t> window;
    std::optional<uint32_t> first_count;
    std::optional<int32_t> seq_offset;
    int32_t ack_offset = 0;
    uint32_t dscp = 0;
    uint32_t mss = 536;
    uint32_t reserved_bits = 0;
    uint32_t extra_marks = 0;
    uint32_t take = UINT32_MAX;
    uint32_t count = 1;
    duration gap{};

    // Only for expecting.
    duration within = 700ms;  // beyond the round-trip time
    std::array<std::optional<counter_check>, 3> counters;
    value_set has_counters = 0;
    bool option_may_be_absent = false;
    std::optional<bool> has_option;
    std::optional<bool> well_formed;
    std::optional<bool> sack_permitted;
    std::optional<bool> dsack;
    std::optional<bool> sce_dscp;
    std::optional<bool> same_isn;
    std::optional<bool> grows;
    std::optional<uint32_t> least_sack_blocks;
    std::optional<uint32_t> most_sack_blocks;
    std::optional<uint32_t> stride;
    std::optional<uint32_t> most_segments;
    std::optional<uint32_t> total_bytes;
    std::optional<uint32_t> total_acked;
    std::optional<uint32_t> total_ce_bytes;
    std::optional<uint32_t> total_marks;
};

// One connection.
struct script {
    std::string arguments;  // of its case, if the rule has several
    std::vector<step> steps;
};

struct rule {
    std::string id;
    std::string group;
    std::string section;
    conform::level level = level::must;
    std::string statement;
    std::string after;  // a rule that must pass for this one to mean anything
    std::vector<script> cases;
};

// The rules of `text` that apply to a role. Throws input_error, naming `file` and the line.
std::vector<rule> parse_rules(std::string_view file, std::string_view text, role tested);

// The files of app/conform/rules, joined.
std::string_view built_in_rule_text();

// Those in one of `groups` or, if there are `patterns`, those whose id matches one; and the rules that they
// come after. Throws input_error for a group or pattern that matches nothing.
std::vector<rule> select_rules(const std::vector<rule>& all, const std::vector<std::string>& groups,
                               const std::vector<std::string>& patterns);

}  // namespace aceline::conform
