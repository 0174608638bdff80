#pragma once

#include <string>
#include <vector>

#include "base/time.h"

namespace aceline::top {

struct screen_size {
    size_t columns = 0;
    size_t rows = 0;
};

// Cuts off what the screen has no room for.
std::vector<std::string> fit(std::vector<std::string> lines, screen_size size);

enum class key_press : uint8_t { none, quit, other_page, up, down, page_up, page_down };

// The whole terminal, for as long as this lives.
class screen {
public:
    screen();
    screen(const screen&) = delete;
    ~screen();

    screen_size size() const;
    // A line after an empty one is a heading.
    void show(const std::vector<std::string>& lines) const;
    // Any other key, or a change of size, ends the wait with `none`.
    key_press wait_for_key(duration wait) const;
};

}  // namespace aceline::top
