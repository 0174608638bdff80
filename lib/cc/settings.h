#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace aceline::cc {

// What the rest of the stack must know of a control.
struct traits {
    // It sends ECT(1), and so gives way to `auto` on a leg without AccECN.
    bool is_l4s : 1 = false;
    // On a Classic ECN leg, the receiver echoes each mark as RFC 8257 section 3.2 says.
    bool wants_dctcp_echo : 1 = false;
    // It expects marks in every round, and its answer to each is slight.
    bool is_scalable : 1 = false;
    bool has_abe : 1 = false;
    bool has_sce : 1 = false;
    // It follows a model of the path: it gets rate samples and each loss, and needs no PRR.
    bool samples_rate : 1 = false;
    // It is told how its flow stands in our own shaper, and sends only while there is room.
    bool follows_shaper : 1 = false;
    // It need not run, nor take memory, while all that there is to send fits in the initial window.
    bool starts_on_demand : 1 = false;
};

// One of the registered congestion controls.
class algorithm {
public:
    algorithm() = default;  // CUBIC
    static algorithm automatic();
    static std::optional<algorithm> named(std::string_view name);
    static std::vector<std::string_view> names();

    std::string_view name() const;
    cc::traits traits() const;
    size_t index() const { return index_; }

    friend bool operator==(algorithm, algorithm) = default;

private:
    explicit algorithm(uint8_t index) : index_(index) {}
    uint8_t index_ = 0;
};

struct settings {
    algorithm congestion = algorithm::automatic();
    bool abe = false;             // RFC 8511: back off less for CE than for loss
    bool hystart = true;          // RFC 9406
    uint8_t initial_window = 10;  // segments
    bool prague_search = true;    // our additions to Prague, for when marks stop

    friend bool operator==(const settings&, const settings&) = default;
};

// The control that a leg runs. `auto` is for the legs of a proxy or an inline flow. It means CUBIC on any
// other connection, and with ABE or SCE, which are rules for a window. An L4S control gives way to `auto` on
// a leg that cannot be L4S.
struct leg_facts {
    bool proxied = false;
    bool sce = false;
    bool supports_l4s = true;
};
algorithm resolve(const settings& config, leg_facts leg);

// Why these settings make no sense on a leg with or without SCE, if they do not.
std::optional<std::string> objection_to(const settings& config, bool sce);

}  // namespace aceline::cc
