#include "config/subscribers/queue_choices.h"

#include <fmt/format.h>

#include <algorithm>

#include "config/subscribers/line_reader.h"

namespace aceline::config {
namespace {

using subscribers::direction;

// Ours come first, in the order of their indexes.
const std::vector<std::string>& discipline_words() {
    static const std::vector<std::string> words = [] {
        const std::vector<std::string_view> ours = aqm::algorithm::names();
        std::vector<std::string> all(ours.begin(), ours.end());
        all.insert(all.end(), {"cake", "none"});
        return all;
    }();
    return words;
}

aqm::algorithm algorithm_of(uint8_t word) {
    const std::string_view name = discipline_words()[word - 1];
    return *aqm::algorithm::named(name == "cake" ? "fq-codel" : name == "none" ? "fifo" : name);
}

value_type<word_pair> pair_of(const std::string& name, const std::vector<std::string>& words) {
    const auto parse = [word = value::word_index(words)](std::string_view text) {
        const auto place_of_word = [&](std::string_view half) {
            half = without_blanks(half);
            half = lower_case(half).starts_with("cake ") ? "cake" : half;  // as in `cake diffserv4`
            return static_cast<uint8_t>(half.empty() ? 0 : 1 + word.parse(half));
        };
        const size_t slash = text.find('/');
        const uint8_t first = place_of_word(text.substr(0, slash));
        return word_pair{first,
                         slash == std::string_view::npos ? first : place_of_word(text.substr(slash + 1))};
    };
    const auto print = [words](const word_pair& pair) {
        const auto word = [&](uint8_t place) { return place == 0 ? "" : words[place - 1]; };
        return pair[0] == pair[1] ? word(pair[0]) : word(pair[0]) + '/' + word(pair[1]);
    };
    std::string any;
    for (const char c : fmt::format("({})?", fmt::join(words, "|"))) {
        any += c == '-' ? "[-_]" : std::string{c};
    }
    return {parse, print, {.name = name, .pattern = any + "( */ *" + any + ")?"}};
}

bool sends_l4s(const tcp::profile& leg) {
    return leg.cc.congestion.traits().is_l4s;
}

}  // namespace

value_type<word_pair> discipline_pair() {
    return pair_of("disciplines", discipline_words());
}

value_type<word_pair> signal_pair() {
    return pair_of("signals", {"ce", "sce", "l4s"});
}

bool names_cake(word_pair disciplines) {
    return std::ranges::count(disciplines, discipline_words().size() - 1) != 0;
}

queue_chooser::queue_chooser(std::span<const pipeline::port_settings> ports, uint16_t access_port,
                             const service::settings& services)
    : services_(services) {
    const auto way_out_of = [&](size_t port) {
        return port == access_port ? direction::down : direction::up;
    };
    for (size_t port = 0; port < ports.size(); ++port) {
        ports_[way_out_of(port)].push_back(&ports[port]);
    }
    if (ports_[direction::up].empty()) {
        ports_[direction::up] = ports_[direction::down];
    }
    const auto note = [&](direction way, const tcp::profile& leg) {
        has_l4s_legs_[way] = has_l4s_legs_[way] || sends_l4s(leg);
    };
    for (const service::listener_settings& listener : services.listeners) {
        note(direction::down, listener.client);
    }
    for (size_t side = 0; side < 2 && services.inline_mode; ++side) {
        const service::inline_side& usual = services.inline_mode->sides[side];
        note(way_out_of(usual.port), usual.profile);
        for (const service::intercept_rule& rule : services.inline_mode->intercept) {
            note(way_out_of(usual.port), rule.profiles[side].value_or(usual.profile));
        }
    }
}

subscribers::queue_choice queue_chooser::settle(direction way, uint8_t discipline, uint8_t signal) const {
    subscribers::queue_choice choice{.signal = signal};
    if (discipline != 0) {
        const aqm::algorithm own = algorithm_of(discipline);
        choice.aqm = static_cast<uint8_t>(1 + own.index());
        const bool keeps_signal = own.default_signal() == aqm::signal::ce &&
                                  std::ranges::all_of(ports_[way], [&](const auto* port) {
                                      return own.supports(port->egress.signal);
                                  });
        if (signal == 0 && !keeps_signal) {
            choice.signal = static_cast<uint8_t>(1 + static_cast<int>(own.default_signal()));
        }
    }
    for (const pipeline::port_settings* port : ports_[way]) {
        aqm::settings queue = port->egress;
        queue.aqm = discipline != 0 ? algorithm_of(discipline) : queue.aqm;
        queue.signal = choice.signal != 0 ? static_cast<aqm::signal>(choice.signal - 1) : queue.signal;
        // The keys that mean nothing to this queue are there for the port's other queues.
        const aqm::settings unset;
        queue.sce = queue.signal == aqm::signal::sce ? queue.sce : unset.sce;
        queue.l4s_threshold = queue.signal == aqm::signal::l4s ? queue.l4s_threshold : unset.l4s_threshold;
        queue.target = queue.aqm == port->egress.aqm ? queue.target : unset.target;
        const std::vector<aqm::objection> wrong = aqm::objections_to(queue, true);
        if (!wrong.empty() && choice != subscribers::queue_choice{}) {
            throw bad_value(fmt::format("{} with signal {} does not fit port '{}': egress.{}: {}",
                                        queue.aqm.name(), name_of(queue.signal), port->name, wrong[0].key,
                                        wrong[0].reason));
        }
    }
    return choice;
}

std::array<subscribers::queue_choice, 2> queue_chooser::choose(word_pair disciplines, word_pair signals) {
    const std::array key{disciplines, signals};
    if (const auto known = settled_.find(key); known != settled_.end()) {
        return known->second;
    }
    const std::array chosen{settle(direction::down, disciplines[0], signals[0]),
                            settle(direction::up, disciplines[1], signals[1])};
    return settled_[key] = chosen;
}

void queue_chooser::check_legs(const subscribers::circuit& plan) const {
    for (const direction way : {direction::down, direction::up}) {
        const bool has_own_leg = way == direction::down && plan.profile != 0 && !ports_[way].empty();
        const uint8_t own_signal = plan.queue[way].signal;
        const bool marks_sce = own_signal != 0
                                   ? static_cast<aqm::signal>(own_signal - 1) == aqm::signal::sce
                                   : has_own_leg && ports_[way][0]->egress.signal == aqm::signal::sce;
        if (marks_sce &&
            (has_own_leg ? sends_l4s(services_.circuit_profiles[plan.profile - 1]) : has_l4s_legs_[way])) {
            throw bad_value(
                fmt::format("an L4S profile would send ECT(1) {} through this circuit's queue, where ECT(1) "
                            "is an SCE mark; "
                            "change the profile or the signal",
                            way == direction::down ? "down" : "up"));
        }
    }
}

}  // namespace aceline::config
