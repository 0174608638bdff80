#include "cc/settings.h"

#include "cc/registry.h"

namespace aceline::cc {

algorithm algorithm::automatic() {
    constexpr uint8_t index = 1;
    static_assert(std::is_same_v<std::tuple_element_t<index, every_control>, cc::automatic>);
    return algorithm(index);
}

std::optional<algorithm> algorithm::named(std::string_view name) {
    for (uint8_t index = 0; index < std::tuple_size_v<every_control>; ++index) {
        if (algorithm(index).name() == name) {
            return algorithm(index);
        }
    }
    return std::nullopt;
}

std::vector<std::string_view> algorithm::names() {
    std::vector<std::string_view> all;
    all.reserve(std::tuple_size_v<every_control>);
    for (uint8_t index = 0; index < std::tuple_size_v<every_control>; ++index) {
        all.push_back(algorithm(index).name());
    }
    return all;
}

std::string_view algorithm::name() const {
    return dispatch(*this, []<class Control>(std::type_identity<Control>) { return Control::name; });
}

traits algorithm::traits() const {
    return dispatch(*this, []<class Control>(std::type_identity<Control>) { return Control::about; });
}

algorithm resolve(const settings& config, leg_facts leg) {
    const bool gives_way = !leg.supports_l4s && config.congestion.traits().is_l4s;
    if (!gives_way && config.congestion != algorithm::automatic()) {
        return config.congestion;
    }
    return leg.proxied && !leg.sce && !config.abe ? algorithm::automatic() : algorithm();
}

std::optional<std::string> objection_to(const settings& config, bool sce) {
    const algorithm control = resolve(config, {.sce = sce});
    const traits about = control.traits();
    const std::string name(control.name());
    if (sce && !about.has_sce) {
        return name + " cannot be used with sce" +
               (about.is_l4s ? ": it sends ECT(1), which SCE reads as a mark" : "");
    }
    if (config.abe && !about.has_abe) {
        return "abe does not apply to " + name + ", which has its own response to CE";
    }
    if (config.abe && sce) {
        return "abe and sce each set the response to CE; choose one";
    }
    return std::nullopt;
}

}  // namespace aceline::cc
