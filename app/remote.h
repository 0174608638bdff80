// What the commands that talk to a running appliance have in common.
#pragma once

#include "app/command.h"
#include "config/appliance.h"
#include "control/client.h"

namespace aceline::app {

class remote_command : public command {
public:
    std::vector<option> options() final {
        socket_ = config::control_settings{}.socket;
        std::vector<option> all = own_options();
        all.push_back({"-s,--socket", &socket_, "The appliance's control socket"});
        all.push_back({"--json", &json_, "Print JSON"});
        return all;
    }

protected:
    virtual std::vector<option> own_options() { return {}; }

    control::call ask(const std::string& verb, const control::call::arguments& given = {}) const {
        return {socket_, verb, given};
    }
    bool wants_json() const { return json_; }

private:
    // Shared, so that these options may also stand before a nested command.
    static inline std::string socket_;
    static inline bool json_ = false;
};

}  // namespace aceline::app
