// The benchmark's command line, as it was typed. An empty value was not given.
#pragma once

#include "app/bench/settings.h"

namespace aceline::bench {

struct side_options {
    std::string device;
    std::vector<std::string> addresses;
    std::vector<std::string> gateways;
};

struct options {
    std::string workload = "bulk";
    std::string connections;
    std::string duration = "5s";
    std::string warm_up = "1s";
    std::string timeout = "10s";
    std::string direction;
    std::string request;
    std::string response;
    std::string pause;
    std::string segment;
    std::string open_rate;
    std::string rate;
    std::string delay;
    std::vector<std::string> sweeps;
    std::string search;
    bool verify = false;

    std::string mark;
    std::string mark_with;
    std::string ack_loss;
    std::string feedback = "accecn";
    std::string congestion = "cubic";

    side_options client;
    side_options server;
    std::vector<std::string> targets;
    std::string server_port = "5001";
    std::string through;
    std::string workers;
    std::string clients;
    std::string egress;
    std::string lan_egress;
    std::string wan_egress;

    std::vector<std::string> cpus;
    std::string target_cpu;
    std::string mtu = "1500";
    bool software_checksums = false;
    std::string hugepages = "auto";
    std::vector<std::string> eal_arguments;
    bool sleep_when_idle = false;
};

// Throws input_error, naming the option, if a value is wrong or does not go with the others.
settings settings_from(const options& given);

}  // namespace aceline::bench
