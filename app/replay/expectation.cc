#include "app/replay/expectation.h"

#include <fmt/format.h>

#include <algorithm>
#include <charconv>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "config/mistakes.h"

namespace aceline::replay {
namespace {

using results_tree = nlohmann::ordered_json;

template <class Number>
std::optional<Number> number_in(std::string_view text) {
    Number value{};
    const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
    return error == std::errc{} && end == text.end() ? std::optional(value) : std::nullopt;
}

// Null if a list is too short, which is the run's fault and not the name's.
const results_tree* child_named(const results_tree& parent, const std::string& key) {
    if (const std::optional<size_t> index = number_in<size_t>(key); index && parent.is_array()) {
        return *index < parent.size() ? &parent[*index] : nullptr;
    }
    if (parent.is_null()) {
        return nullptr;
    }
    if (!parent.is_object()) {
        throw input_error(fmt::format("there is no {}{}", config::quoted_text(key),
                                      parent.is_array() ? "; a list's items are 0, 1, ..." : " in a value"));
    }
    if (!parent.contains(key)) {
        std::vector<std::string> keys;
        for (const auto& item : parent.items()) {
            keys.push_back(item.key());
        }
        throw input_error(
            fmt::format("there is no {}; {}", config::quoted_text(key), config::suggestion(key, keys)));
    }
    return &parent[key];
}

// A port's name may have dots in it.
const results_tree* value_named(const results_tree& results, std::string name) {
    const results_tree* found = &results;
    while (found != nullptr && !name.empty()) {
        size_t end = name.find('.');
        for (size_t dot = end; dot != std::string::npos; dot = name.find('.', dot + 1)) {
            end = found->contains(name.substr(0, dot)) ? dot : end;
        }
        found = child_named(*found, name.substr(0, end));
        name.erase(0, end == std::string::npos ? end : end + 1);
    }
    return found;
}

}  // namespace

expectation::expectation(std::string text) : text_(std::move(text)) {
    const size_t from = text_.find_first_of("<>!=");
    const size_t to = text_.find_first_not_of("<>!=", from);
    constexpr std::array relations{"=", "!=", "<", "<=", ">", ">="};
    if (from == 0 || to == std::string::npos ||
        std::ranges::count(relations, text_.substr(from, to - from)) == 0) {
        throw input_error(fmt::format(
            "--expect {}: expected PORT=PCAP, or a name, one of = != < <= > >=, and a value, as in flows=1",
            text_));
    }
    name_ = text_.substr(0, from);
    relation_ = text_.substr(from, to - from);
    value_ = text_.substr(to);
}

std::optional<std::string> expectation::failure_in(const results_tree& results) const {
    try {
        const results_tree* found = value_named(results, name_);
        if (found == nullptr) {
            return fmt::format("expected {}, but there is none", text_);
        }
        const results_tree got = found->is_array() ? results_tree(found->size()) : *found;
        const std::string shown = got.is_string() ? got.get<std::string>() : got.dump();
        std::partial_ordering order = shown <=> value_;
        if (got.is_number()) {
            const std::optional<double> wanted = number_in<double>(value_);
            if (!wanted) {
                throw input_error("that is a number, and " + config::quoted_text(value_) + " is not");
            }
            order = got.get<double>() <=> *wanted;
        } else if (got.is_object()) {
            throw input_error("that is a group; name one of its keys");
        } else if (!got.is_null() && relation_ != "=" && relation_ != "!=") {
            throw input_error("that is not a number; use = or !=");
        }
        const char sign = std::is_eq(order) ? '=' : std::is_lt(order) ? '<' : '>';
        const bool holds = relation_ == "!=" ? sign != '='
                                             : relation_.find(sign) != std::string::npos &&
                                                   (!got.is_null() || is_equality());
        return holds ? std::nullopt : std::optional(fmt::format("expected {}, but it is {}", text_, shown));
    } catch (const input_error& wrong) {
        throw input_error(fmt::format("--expect {}: {}", text_, wrong.what()));
    }
}

stored_output::stored_output(std::string path) : path_(std::move(path)) {
    try {
        reader_.emplace(file_.emplace(path_));
    } catch (const input_error& error) {
        throw input_error("cannot compare with " + path_ + ": " + error.what());
    }
}

bool stored_output::read(drivers::capture_record& record) {
    try {
        return reader_->next(record);
    } catch (const input_error& error) {
        throw input_error("cannot compare with " + path_ + ": " + error.what());
    }
}

void stored_output::compare(instant when, wire::bytes sent) {
    drivers::capture_record stored;
    if (difference_) {
        return;
    }
    if (!read(stored)) {
        difference_ = fmt::format("it sent more than the {} frames of {}", reader_->frames(), path_);
    } else if (!std::ranges::equal(sent, stored.data)) {
        difference_ = fmt::format("frame {} differs from that of {}, first at byte {}", stored.frame, path_,
                                  std::ranges::mismatch(sent, stored.data).in1 - sent.begin());
    } else if (abs(when - stored.time) >= 1us) {  // the resolution of an ordinary pcap file
        difference_ =
            fmt::format("frame {} left {:.6f} s {} than in {}", stored.frame,
                        to_seconds(abs(when - stored.time)), when > stored.time ? "later" : "sooner", path_);
    }
}

std::optional<std::string> stored_output::finish() {
    if (drivers::capture_record stored; !difference_ && read(stored)) {
        difference_ = fmt::format("it sent only {} frames, and {} has more", stored.frame - 1, path_);
    }
    return difference_;
}

}  // namespace aceline::replay
