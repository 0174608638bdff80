#include "control/telemetry.h"

#include <rte_telemetry.h>
#include <rte_version.h>

#include <map>

namespace aceline::control {
namespace {

std::mutex source_mutex;
std::function<statistics()> statistics_source;

void add_number(rte_tel_data* dictionary, std::string_view name, uint64_t value) {
#if RTE_VERSION >= RTE_VERSION_NUM(23, 3, 0, 0)
    rte_tel_data_add_dict_uint(dictionary, std::string(name).c_str(), value);
#else
    rte_tel_data_add_dict_u64(dictionary, std::string(name).c_str(), value);
#endif
}

void add_groups(rte_tel_data* reply, const std::vector<counter_sample>& samples) {
    std::map<std::string_view, rte_tel_data*> groups;
    for (const counter_sample& sample : samples) {
        rte_tel_data*& group = groups[sample.group];
        if (group == nullptr) {
            group = rte_tel_data_alloc();
            if (group == nullptr) {
                throw std::bad_alloc();
            }
            rte_tel_data_start_dict(group);
            rte_tel_data_add_dict_container(reply, std::string(sample.group).c_str(), group, /*keep=*/0);
        }
        add_number(group, sample.name, sample.value);
    }
}

bool answer_stats(const statistics& state, std::string_view /*argument*/, rte_tel_data* reply) {
    rte_tel_data_start_dict(reply);
    add_number(reply, "flows", state.flows);
    add_groups(reply, state.counters);
    return true;
}

bool answer_ports(const statistics& state, std::string_view /*argument*/, rte_tel_data* reply) {
    rte_tel_data_start_array(reply, RTE_TEL_STRING_VAL);
    for (const port_statistics& port : state.ports) {
        rte_tel_data_add_array_string(reply, port.settings.name.c_str());
    }
    return true;
}

bool answer_port(const statistics& state, std::string_view name, rte_tel_data* reply) {
    for (const port_statistics& port : state.ports) {
        if (port.settings.name == name) {
            rte_tel_data_start_dict(reply);
            add_groups(reply, port.counters);
            add_groups(reply, port.egress.counters);
            return true;
        }
    }
    return false;
}

template <auto Answer>
int on_telemetry(const char* /*command*/, const char* argument, rte_tel_data* reply) {
    const std::lock_guard lock(source_mutex);
    try {
        return statistics_source && Answer(statistics_source(), argument != nullptr ? argument : "", reply)
                   ? 0
                   : -EINVAL;
    } catch (const std::exception&) {
        return -EIO;
    }
}

}  // namespace

telemetry::telemetry(std::function<statistics()> source) {
    static std::once_flag registered;
    std::call_once(registered, [] {
        rte_telemetry_register_cmd("/aceline/stats", on_telemetry<answer_stats>,
                                   "Counters. Takes no parameters");
        rte_telemetry_register_cmd("/aceline/ports", on_telemetry<answer_ports>,
                                   "Port names. Takes no parameters");
        rte_telemetry_register_cmd("/aceline/port", on_telemetry<answer_port>,
                                   "Counters of a port. Parameters: name");
    });
    const std::lock_guard lock(source_mutex);
    statistics_source = std::move(source);
}

telemetry::~telemetry() {
    const std::lock_guard lock(source_mutex);
    statistics_source = nullptr;
}

}  // namespace aceline::control
