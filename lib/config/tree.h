// A YAML document as a plain tree, with aliases expanded and merge keys applied.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "config/mistakes.h"

namespace aceline::config {

struct node {
    enum class shape : uint8_t { nothing, scalar, list, map };

    shape is = shape::nothing;
    int line = 1;     // of its key, if it has one
    std::string key;  // in the map that holds it
    std::string text;
    std::vector<node> children;

    const node* find(std::string_view wanted) const;
};

// Adds the mistakes that it can read past, such as a duplicate key, and gives up on the others.
node parse_tree(const std::string& text, mistakes& found);

}  // namespace aceline::config
