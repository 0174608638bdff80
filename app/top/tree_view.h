// The page of `top` for subscribers: the tree of nodes, and the circuits that fare worst.
#pragma once

#include <string>
#include <vector>

#include "app/top/screen.h"

namespace aceline::top {

// The reply to `subscribers`, with its nodes as a tree.
struct tree_sample {
    std::vector<std::string> circuits;
    std::vector<std::string> nodes;
    std::string result;
};

// The tree begins at `first_node`, which is lowered if that would leave room unused.
std::vector<std::string> show_tree(const tree_sample& sample, size_t& first_node, screen_size size);

}  // namespace aceline::top
