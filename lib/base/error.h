#pragma once

#include <stdexcept>

namespace aceline {

// The user's usage, configuration or input is wrong: the message is printed as it is and the exit status
// is 2.
class input_error : public std::runtime_error {
public:
    using std::runtime_error::runtime_error;
};

}  // namespace aceline
