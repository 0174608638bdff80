#include "cc/settings.h"

#include "cc/registry.h"

namespace aceline::cc {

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

std::optional<std::string> objection_to(const settings& config, bool sce) {
    const traits about = config.congestion.traits();
    const std::string name(config.congestion.name());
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
