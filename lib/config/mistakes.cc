#include "config/mistakes.h"

#include <algorithm>
#include <climits>
#include <numeric>

#include "base/error.h"
#include "config/text.h"

namespace aceline::config {
namespace {

constexpr size_t most_reported = 100;
constexpr size_t most_quoted = 60;

std::string printable(std::string_view text) {
    const bool utf8 = is_utf8(text);
    std::string shown(text);
    std::ranges::replace_if(
        shown, [&](unsigned char c) { return c < ' ' || c == 0x7f || (c >= 0x80 && !utf8); }, '?');
    // U+0080 to U+009F are controls too.
    for (size_t at = shown.find('\xc2'); at != std::string::npos; at = shown.find('\xc2', at + 1)) {
        if (static_cast<unsigned char>(shown[at + 1]) < 0xa0) {
            shown.replace(at, 2, "?");
        }
    }
    return shown;
}

// It does not end within a character.
std::string_view first_bytes_of(std::string_view text, size_t most) {
    while (most != 0 && most < text.size() && (text[most] & 0xc0) == 0x80) {
        --most;
    }
    return text.substr(0, most);
}

// Edits from one word to the other; swapping two neighbours is one edit.
size_t edit_distance(std::string_view from, std::string_view to) {
    std::vector<std::vector<size_t>> cost(from.size() + 1, std::vector<size_t>(to.size() + 1));
    std::iota(cost[0].begin(), cost[0].end(), size_t{0});
    for (size_t i = 1; i <= from.size(); ++i) {
        cost[i][0] = i;
        for (size_t j = 1; j <= to.size(); ++j) {
            cost[i][j] = std::min({cost[i - 1][j] + 1, cost[i][j - 1] + 1,
                                   cost[i - 1][j - 1] + (from[i - 1] == to[j - 1] ? 0 : 1)});
            if (i > 1 && j > 1 && from[i - 1] == to[j - 2] && from[i - 2] == to[j - 1]) {
                cost[i][j] = std::min(cost[i][j], cost[i - 2][j - 2] + 1);
            }
        }
    }
    return cost.back().back();
}

}  // namespace

void mistakes::add(int line, std::string_view key, std::string_view cause) {
    if (++count_ > most_reported) {
        return;
    }
    std::string text = file_ + ':' + std::to_string(line) + ": ";
    if (!key.empty()) {
        text += printable(first_bytes_of(key, 2 * most_quoted)) + ": ";
    }
    found_.emplace_back(line, text + printable(cause));
}

void mistakes::throw_if_any() const {
    if (count_ != 0) {
        throw input_error(message());
    }
}

void mistakes::give_up(int line, std::string_view cause) {
    add(line, {}, cause);
    throw input_error(message());
}

void mistakes::give_up_if_many() {
    if (count_ >= most_reported) {
        found_.emplace_back(INT_MAX, file_ + ": the rest is not checked");
        throw input_error(message());
    }
}

void mistakes::include(int line, const mistakes& other) {
    if (other.count_ != 0 && ++count_ <= most_reported) {
        found_.emplace_back(line, other.message());
    }
}

std::string mistakes::message() const {
    auto sorted = found_;
    std::ranges::stable_sort(sorted, {}, [](const auto& mistake) { return mistake.first; });
    std::string all;
    for (const auto& [line, text] : sorted) {
        all += (all.empty() ? "" : "\n") + text;
    }
    if (count_ > most_reported) {
        all += '\n' + file_ + ": and " + std::to_string(count_ - most_reported) + " more mistakes";
    }
    return all;
}

std::string quoted_text(std::string_view text) {
    return '\'' + printable(first_bytes_of(text, most_quoted)) + (text.size() > most_quoted ? "...'" : "'");
}

std::string lower_case(std::string_view text) {
    std::string lower(text);
    for (char& c : lower) {
        c = c >= 'A' && c <= 'Z' ? static_cast<char>(c - 'A' + 'a') : c;
    }
    return lower;
}

std::string alternatives(std::span<const std::string> words) {
    std::string all;
    for (size_t i = 0; i < words.size(); ++i) {
        all += (i == 0 ? "" : i + 1 == words.size() ? " or " : ", ") + words[i];
    }
    return all;
}

std::string suggestion(std::string_view typed, std::span<const std::string> words) {
    constexpr size_t most_compared = 64;
    if (words.empty()) {
        return "there is none to choose from";
    }
    words = words.first(std::min(words.size(), most_compared));
    const std::string wrong = lower_case(typed.substr(0, most_compared));
    const std::string* nearest = nullptr;
    size_t least = std::max<size_t>(2, wrong.size() / 3 + 1);
    for (const std::string& word : words) {
        const std::string right = lower_case(word);
        const bool abbreviated = std::min(wrong.size(), right.size()) >= 4 &&
                                 (right.starts_with(wrong) || wrong.starts_with(right));
        const size_t distance = std::min(edit_distance(wrong, right), abbreviated ? 1 : SIZE_MAX);
        if (distance < least || wrong == right) {
            least = distance;
            nearest = &word;
        }
    }
    return nearest != nullptr ? "did you mean '" + *nearest + "'?" : "expected " + alternatives(words);
}

}  // namespace aceline::config
