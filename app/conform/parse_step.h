#pragma once

#include <span>
#include <stdexcept>

#include "app/conform/rule.h"

namespace aceline::conform {

// The caller adds the file and the line.
class script_error : public std::runtime_error {
public:
    using std::runtime_error::runtime_error;
};

std::vector<std::string_view> split(std::string_view text, std::string_view separators = " \t\r");
size_t index_in(std::span<const std::string_view> names, std::string_view word);
uint32_t number_in(std::string_view text, uint32_t least, uint32_t most);

// `words` begin with the verb.
step parse_step(std::span<const std::string_view> words);

}  // namespace aceline::conform
