// Collects what is wrong with a file, so that one run reports all of it.
#pragma once

#include <span>
#include <string>
#include <string_view>
#include <vector>

namespace aceline::config {

class mistakes {
public:
    explicit mistakes(std::string file) : file_(std::move(file)) {}

    // `key` may be empty.
    void add(int line, std::string_view key, std::string_view cause);
    size_t count() const { return count_; }
    // Throws input_error with a "file:line: key: cause" for each mistake, in the order of the file.
    void throw_if_any() const;
    [[noreturn]] void give_up(int line, std::string_view cause);
    // For a reader of a long file: gives up once no further mistake would be shown.
    void give_up_if_many();
    // Adds those of another file, which this one names at `line`.
    void include(int line, const mistakes& other);
    std::string message() const;
    const std::string& file() const { return file_; }

private:
    std::string file_;
    std::vector<std::pair<int, std::string>> found_;
    size_t count_ = 0;
};

// The user's text in quotes, shortened, and safe to send to a terminal.
std::string quoted_text(std::string_view text);
std::string lower_case(std::string_view text);
// "a, b or c".
std::string alternatives(std::span<const std::string> words);
// "did you mean 'x'?" if one of `words` is close to `typed`, otherwise all of them.
std::string suggestion(std::string_view typed, std::span<const std::string> words);

}  // namespace aceline::config
