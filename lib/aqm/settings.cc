#include "aqm/settings.h"

#include <fmt/format.h>

#include <set>

#include "aqm/registry.h"

namespace aceline::aqm {
namespace {

constexpr bit_rate slowest{8'000};
constexpr uint64_t most_subscribers = 1 << 17;

class checker {
public:
    checker(const settings& config, bool has_plans) : config_(config), has_plans_(has_plans) {}

    std::vector<objection> run() && {
        check_ranges();
        check_signal();
        check_subscribers();
        type_of(config_.aqm).add_objections(config_, found_);
        return std::move(found_);
    }

private:
    void refuse_if(bool wrong, std::string_view key, std::string_view reason) {
        if (wrong) {
            found_.push_back({std::string(key), std::string(reason)});
        }
    }

    void check_ranges() {
        refuse_if(config_.rate && config_.rate < slowest, "rate", "the least rate is 8kbit");
        refuse_if(config_.overhead < least_overhead || config_.overhead > most_overhead, "overhead",
                  "must be from -64 to 256 bytes");
        refuse_if(config_.min_frame > largest_min_frame, "min_frame", "must be at most 256 bytes");
        refuse_if(config_.burst < 10us || config_.burst > 1s, "burst", "must be from 10us to 1s");
        refuse_if(config_.interval < 100us || config_.interval > 10s, "interval",
                  "must be from 100us to 10s");
        refuse_if(config_.l4s_threshold < 1us, "l4s_threshold", "must be at least 1us");
        refuse_if(config_.flows < 1 || config_.flows > 1 << 20, "flows", "must be from 1 to 1048576");
        refuse_if(config_.limit < 1 || config_.limit > 1 << 20, "limit", "must be from 1 to 1048576 frames");
        refuse_if(config_.buffer <= 0s || config_.buffer > 60s, "buffer",
                  "must be above zero and at most 60s");
        refuse_if(config_.sce.crossover_window < 1, "sce.crossover_window", "must be at least 1 segment");

        const duration target = target_of(config_);
        refuse_if(target < (type_of(config_.aqm).allows_zero_target ? 0us : 1us), "target",
                  "must be at least 1us; to mark every packet use `aqm: step` with `target: 0s`");
        if (config_.aqm.name() != "fifo") {
            refuse_if(target >= config_.buffer, config_.target ? "target" : "buffer",
                      "`target` must be below `buffer`, or the queue overflows before it signals");
            refuse_if(target >= config_.interval, config_.target ? "target" : "interval",
                      "`target` must be below `interval`, the longest usual round trip");
        }
    }

    void check_signal() {
        const std::string_view marks = name_of(config_.signal);
        if (!config_.aqm.supports(config_.signal)) {
            std::vector<std::string_view> able = algorithm::names();
            std::erase_if(able, [&](auto name) { return !algorithm::named(name)->supports(config_.signal); });
            refuse_if(true, "signal",
                      fmt::format("{} cannot signal {}; use `signal: {}`, or one of {}", config_.aqm.name(),
                                  marks, name_of(config_.aqm.default_signal()), fmt::join(able, ", ")));
        }
        if (config_.signal != signal::ce) {
            refuse_if(!config_.ecn, "ecn", fmt::format("{} is made of ECN marks, so it needs ECN", marks));
            refuse_if(
                !limited(), "signal",
                fmt::format("{} needs a `rate`: without one the queue forms in the NIC or the next hop, "
                            "where nothing marks it",
                            marks));
        }
        if (config_.signal == signal::sce) {
            refuse_if(
                config_.sce_boundary, "sce_boundary",
                "packets that leave the SCE network must not be marked SCE; use `signal: ce` on this port");
            refuse_if(config_.sce.start >= target_of(config_), "sce.start",
                      "must be below `target`, so that SCE comes before CE");
        } else {
            refuse_if(config_.sce != sce_marking{}, "sce", "has no effect without `signal: sce`");
        }
        if (config_.signal == signal::l4s) {
            refuse_if(config_.aqm.name() != "step" && config_.l4s_threshold >= target_of(config_),
                      "l4s_threshold", "must be below `target`, which is for classic traffic");
        } else {
            refuse_if(config_.l4s_threshold != settings{}.l4s_threshold, "l4s_threshold",
                      "has no effect without `signal: l4s`");
        }
        refuse_if(config_.ack_filter && !limited(), "ack_filter",
                  "needs a `rate`: it thins only ACKs that wait in the queue");
    }

    void check_subscribers() {
        std::set<std::pair<wire::ip_address, uint8_t>> seen;
        uint64_t count = 0;
        for (const subscriber& rule : config_.subscribers) {
            const auto refuse_rule_if = [&](bool wrong, std::string_view reason) {
                if (wrong) {
                    refuse_if(true, "subscribers",
                              fmt::format("{}: {}", wire::to_string(rule.prefix), reason));
                }
                return wrong;
            };
            refuse_rule_if(rule.rate < slowest, "the least rate is 8kbit");
            refuse_rule_if(!seen.emplace(rule.prefix.network(), rule.prefix.length).second, "listed twice");
            const unsigned longest =
                std::min(rule.prefix.length + 17, rule.prefix.address.is_v4() ? 32 : 128);
            if (!refuse_rule_if(rule.each != 0 && (rule.each < rule.prefix.length || rule.each > longest),
                                fmt::format("`each` must be from {} to {}", rule.prefix.length, longest))) {
                count += subscribers_in(rule);
            }
        }
        refuse_if(count > most_subscribers, "subscribers",
                  fmt::format("{} subscribers, and a port can have {}", count, most_subscribers));
    }

    bool limited() const { return has_plans_ || config_.rate || !config_.subscribers.empty(); }

    const settings& config_;
    bool has_plans_;
    std::vector<objection> found_;
};

}  // namespace

duration target_of(const settings& config) {
    return config.target.value_or(type_of(config.aqm).default_target);
}

std::vector<objection> objections_to(const settings& config, bool has_plans) {
    return checker(config, has_plans).run();
}

}  // namespace aceline::aqm
