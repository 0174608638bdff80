#include "app/conform/parse_step.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>

namespace aceline::conform {
namespace {

constexpr std::array<std::string_view, 5> verb_names{"send", "expect", "need", "wait", "hold"};
constexpr std::array<std::string_view, 15> subject_names{
    "syn",     "syn-ack",  "ack",    "data", "fin",     "rst",    "request", "acks",
    "segment", "pure-ack", "resend", "last", "silence", "flight", "total"};
constexpr std::array<std::string_view, 8> flag_names{"000", "001", "010", "011", "100", "101", "110", "111"};
constexpr std::array<std::string_view, 8> ace_names{"0", "1", "2", "3", "4", "5", "6", "7"};
constexpr uint32_t longest_wait_ms = 20'000;
constexpr uint32_t largest_counter = 0xff'ffff;

bool yes_or_no(std::string_view word) {
    return index_in(std::array<std::string_view, 2>{"no", "yes"}, word) == 1;
}

// "a|b" is either, and "!a|b" is neither.
value_set set_of(std::span<const std::string_view> names, std::string_view text) {
    const bool negated = text.starts_with('!');
    unsigned set = 0;
    for (const std::string_view word : split(text.substr(negated ? 1 : 0), "|")) {
        set |= 1U << index_in(names, word);
    }
    set = negated ? ~set & ((1U << names.size()) - 1) : set;
    if (set == 0) {
        throw script_error(fmt::format("\"{}\" allows no value", text));
    }
    return static_cast<value_set>(set);
}

int32_t offset_in(std::string_view text) {
    const bool negative = text.starts_with('-');
    const auto size = static_cast<int32_t>(number_in(text.substr(negative ? 1 : 0), 0, 1U << 30));
    return negative ? -size : size;
}

option_form form_in(std::string_view text) {
    if (text == "none") {
        return {};
    }
    const std::vector<std::string_view> parts = split(text, ":");
    if (parts.size() != 2) {
        throw script_error("an option is none, or ORDER:LENGTH such as 0:11");
    }
    return {number_in(parts[0], 0, 1) == 1, static_cast<uint8_t>(number_in(parts[1], 2, 16))};
}

bool read_shared_key(step& made, std::string_view key, std::string_view value) {
    if (key == "flags" && value != "mangled") {
        made.flags = value == "accecn" ? accecn_answers : set_of(flag_names, value);
    } else if (key == "ace") {
        made.flags = set_of(ace_names, value);
    } else if (key == "ecn") {
        made.ecn = set_of(codepoint_names, value);
    } else if (key == "option" && value != "present") {
        made.option = form_in(value);
    } else if (key == "len") {
        made.length = number_in(value, 0, 1200);
    } else {
        return false;
    }
    return true;
}

bool read_sending_key(step& made, std::string_view key, std::string_view value) {
    if (key == "flags") {
        made.mangled = true;
    } else if (key == "sack") {
        made.offers_sack = yes_or_no(value);
    } else if (key == "close") {
        made.asks_to_close = yes_or_no(value);
    } else if (key == "report") {
        made.report = static_cast<report>(
            index_in(std::array<std::string_view, 4>{"honestly", "ce", "ceb", "ect1"}, value));
    } else if (key == "window") {
        made.window = number_in(value, 0, 60'000);
    } else if (key == "first") {
        made.first_count = number_in(value, 0, largest_counter);
    } else if (key == "seq") {
        made.seq_offset = offset_in(value);
    } else if (key == "ack") {
        made.ack_offset = offset_in(value);
    } else if (key == "dscp") {
        made.dscp = number_in(value, 0, 63);
    } else if (key == "mss") {
        made.mss = number_in(value, 64, 1200);
    } else if (key == "reserved") {
        made.reserved_bits = number_in(value, 0, 7);
    } else if (key == "extra") {
        made.extra_marks = number_in(value, 0, 1000);
    } else if (key == "take") {
        made.take = number_in(value, made.subject == subject::acks ? 1 : 0, 1000);
    } else if (key == "count") {
        made.count = number_in(value, 1, 64);
    } else if (key == "gap") {
        made.gap = value.ends_with("us") ? 1us * number_in(value.substr(0, value.size() - 2), 0, 1000)
                                         : 1ms * number_in(value, 0, 1000);
    } else {
        return false;
    }
    return true;
}

bool read_expected_key(step& made, std::string_view key, std::string_view value) {
    static constexpr std::array<std::pair<std::string_view, std::optional<bool> step::*>, 6> truths{
        {{"well-formed", &step::well_formed},
         {"sack-permitted", &step::sack_permitted},
         {"dsack", &step::dsack},
         {"sce-dscp", &step::sce_dscp},
         {"same-isn", &step::same_isn},
         {"grows", &step::grows}}};
    static constexpr std::array<std::pair<std::string_view, std::optional<uint32_t> step::*>, 8> numbers{
        {{"min-blocks", &step::least_sack_blocks},
         {"max-blocks", &step::most_sack_blocks},
         {"max-advance", &step::stride},
         {"max-segments", &step::most_segments},
         {"bytes", &step::total_bytes},
         {"acked", &step::total_acked},
         {"ce-bytes", &step::total_ce_bytes},
         {"marks", &step::total_marks}}};
    for (const auto& [name, member] : truths) {
        if (key == name) {
            made.*member = yes_or_no(value);
            return true;
        }
    }
    for (const auto& [name, member] : numbers) {
        if (key == name) {
            made.*member = number_in(value, 0, largest_counter);
            return true;
        }
    }
    if (const auto* counter = std::ranges::find(counter_names, key); counter != counter_names.end()) {
        counter_check& check = made.counters[counter - counter_names.begin()].emplace();
        check.may_be_absent = value.ends_with('?');
        value.remove_suffix(check.may_be_absent ? 1 : 0);
        if (value != "sent") {
            check.value = number_in(value, 0, largest_counter);
        }
    } else if (key == "has") {
        made.option_may_be_absent = value.ends_with('?');
        for (const std::string_view name : split(value, "+?")) {
            made.has_counters |= set_of(counter_names, name);
        }
    } else if (key == "option") {
        made.has_option = true;
    } else if (key == "within") {
        made.within = 1ms * number_in(value, 0, longest_wait_ms);
    } else {
        return false;
    }
    return true;
}

// A key that its step would not look at would make a check that cannot fail.
void refuse_misplaced_key(const step& made, std::string_view key) {
    const bool of_flight = key == "grows" || key == "max-segments";
    const bool of_total = key == "bytes" || key == "acked" || key == "ce-bytes" || key == "marks";
    const bool fits = of_flight == (made.subject == subject::flight) &&
                      of_total == (made.subject == subject::total) && made.subject != subject::silence &&
                      (key != "max-advance" || made.quantifier != quantifier::all);
    if (key != "within" && !fits) {
        throw script_error(
            fmt::format("{} does not apply to {}", key, subject_names[static_cast<size_t>(made.subject)]));
    }
}

}  // namespace

std::vector<std::string_view> split(std::string_view text, std::string_view separators) {
    std::vector<std::string_view> words;
    for (size_t start = text.find_first_not_of(separators); start != std::string_view::npos;) {
        const size_t end = std::min(text.find_first_of(separators, start), text.size());
        words.push_back(text.substr(start, end - start));
        start = text.find_first_not_of(separators, end);
    }
    return words;
}

size_t index_in(std::span<const std::string_view> names, std::string_view word) {
    const auto found = std::ranges::find(names, word);
    if (found == names.end()) {
        throw script_error(fmt::format("\"{}\" is not one of: {}", word, fmt::join(names, ", ")));
    }
    return found - names.begin();
}

uint32_t number_in(std::string_view text, uint32_t least, uint32_t most) {
    uint32_t value = 0;
    const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
    if (error != std::errc{} || end != text.end() || value < least || value > most) {
        throw script_error(fmt::format("\"{}\" is not a number from {} to {}", text, least, most));
    }
    return value;
}

step parse_step(std::span<const std::string_view> words) {
    step made;
    made.text = fmt::format("{}", fmt::join(words, " "));
    const auto take_word = [&] {
        const std::string_view word = words.empty() ? "" : words.front();
        words = words.subspan(words.empty() ? 0 : 1);
        return word;
    };
    made.verb = static_cast<verb>(index_in(verb_names, take_word()));
    if (made.verb == verb::wait) {
        made.within = 1ms * number_in(take_word(), 0, longest_wait_ms);
    }
    if (made.verb == verb::wait || made.verb == verb::hold) {
        if (!words.empty()) {
            throw script_error(fmt::format("\"{}\" is one word too many", words.front()));
        }
        return made;
    }

    const bool sends = made.verb == verb::send;
    std::string_view word = take_word();
    if (!sends && (word == "some" || word == "all")) {
        made.quantifier = word == "some" ? quantifier::some : quantifier::all;
        word = take_word();
    }
    made.subject = static_cast<subject>(index_in(subject_names, word));
    if (sends ? made.subject > subject::acks
              : made.subject >= subject::request && made.subject <= subject::acks) {
        throw script_error(fmt::format("{} cannot be {}", word, sends ? "sent" : "expected"));
    }
    for (const std::string_view pair : words) {
        const size_t equals = pair.find('=');
        const std::string_view key = pair.substr(0, equals);
        const std::string_view value = equals == std::string_view::npos ? "" : pair.substr(equals + 1);
        if (!read_shared_key(made, key, value) &&
            !(sends ? read_sending_key : read_expected_key)(made, key, value)) {
            throw script_error(fmt::format("{} is not a key of {}", key, sends ? "send" : "expect or need"));
        }
        refuse_misplaced_key(made, key);
    }
    if (made.verb == verb::expect && made.subject == subject::flight && !made.grows && !made.most_segments) {
        throw script_error("this step checks nothing; give grows or max-segments");
    }
    return made;
}

}  // namespace aceline::conform
