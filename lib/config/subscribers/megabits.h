// Rates in Mbit/s, as the files of billing systems and spreadsheets write them.
#pragma once

#include <string_view>

#include "base/rate.h"

namespace aceline::config {

struct written_rate {
    bit_rate rate;
    char decimal_mark = 0;      // '.', ',' or none
    bool is_ambiguous = false;  // as in 1,500, where the mark may set off thousands
};

// A number with either decimal mark, `unlimited`, or a rate with a unit. Throws bad_value.
written_rate parse_megabits(std::string_view text);
// The same for a greatest rate, which may not be below subscribers::least_rate.
written_rate parse_limit_in_megabits(std::string_view text);

}  // namespace aceline::config
