// The controls that meson.build lists, by their index.
#pragma once

#include <tuple>
#include <type_traits>
#include <utility>

#include "cc/registered.h"
#include "cc/window_control.h"

namespace aceline::cc {

template <class Listed>
using whole_control =
    std::conditional_t<std::is_base_of_v<window_rules, Listed>, window_control<Listed>, Listed>;

template <class... Listed>
using control_list = std::tuple<whole_control<Listed>...>;

using every_control = every_registered<control_list>;

// Calls `visitor` with the std::type_identity of that algorithm's control. It compiles to direct branches.
template <size_t Index = 0, class Visitor>
[[gnu::always_inline]] inline auto dispatch(algorithm which, Visitor&& visitor) {
    if constexpr (Index + 1 < std::tuple_size_v<every_control>) {
        if (which.index() != Index) {
            return dispatch<Index + 1>(which, std::forward<Visitor>(visitor));
        }
    }
    return visitor(std::type_identity<std::tuple_element_t<Index, every_control>>{});
}

}  // namespace aceline::cc
