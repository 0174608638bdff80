// A circuit's own discipline and signal: how they are written, and whether they fit the ports.
#pragma once

#include <map>

#include "config/sections.h"
#include "subscribers/model.h"

namespace aceline::config {

// For each direction, 1 + the place of a word in its list, or 0. It is written "word" or "down/up".
using word_pair = std::array<uint8_t, 2>;

// Besides our disciplines these take `cake` and `none`, as LibreQoS's files do.
value_type<word_pair> discipline_pair();
value_type<word_pair> signal_pair();
bool names_cake(word_pair disciplines);

class queue_chooser {
public:
    queue_chooser(std::span<const pipeline::port_settings> ports, uint16_t access_port,
                  const service::settings& services);

    // Throws bad_value if the choice does not fit a port that it would apply to.
    std::array<subscribers::queue_choice, 2> choose(word_pair disciplines, word_pair signals);
    // Throws bad_value if an L4S leg of the circuit would send through a queue that marks SCE.
    void check_legs(const subscribers::circuit& plan) const;

private:
    subscribers::queue_choice settle(subscribers::direction way, uint8_t discipline, uint8_t signal) const;

    const service::settings& services_;
    std::array<std::vector<const pipeline::port_settings*>, 2> ports_;  // by the direction that leaves there
    std::array<bool, 2> has_l4s_legs_{};                                // without a circuit's own profile
    std::map<std::array<word_pair, 2>, std::array<subscribers::queue_choice, 2>> settled_;
};

}  // namespace aceline::config
