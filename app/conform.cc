#include <fmt/format.h>
#include <unistd.h>

#include <csignal>
#include <random>
#include <thread>

#include "app/command.h"
#include "app/conform/tester.h"
#include "app/output_file.h"
#include "capture/writer.h"
#include "config/values.h"
#include "drivers/ethdev/hardware.h"
#include "runtime/clock.h"

namespace aceline::app {
namespace {

volatile std::sig_atomic_t conform_interrupted = 0;

template <class Value>
Value option_value(std::string_view name, std::string_view text, const config::value_type<Value>& type) {
    try {
        return type.parse(text);
    } catch (const config::bad_value& wrong) {
        throw input_error(fmt::format("{}: {}", name, wrong.what()));
    }
}

struct conform_port {
    std::string name;
    std::string device;
    std::string address;
    std::string gateway;

    bool given() const { return !device.empty(); }

    net::interface_settings interface() const {
        if (given() ? address.empty() : !address.empty() || !gateway.empty()) {
            throw input_error(fmt::format(
                "--{0}-device and --{0}-address, such as 198.18.0.2/24, must be given together", name));
        }
        net::interface_settings made;
        if (given()) {
            made.addresses = {option_value("--" + name + "-address", address, config::value::prefix())};
        }
        if (!gateway.empty()) {
            made.gateways = {option_value("--" + name + "-gateway", gateway, config::value::address())};
            if (!made.addresses[0].contains(made.gateways[0])) {
                throw input_error(
                    fmt::format("--{0}-gateway: is not within the prefix of --{0}-address", name));
            }
        }
        return made;
    }
};

class conform_command final : public command {
public:
    std::vector<option> options() override {
        return {
            {"--client-device", &client_.device,
             "To test a server: our port, a PCI address or a vdev string"},
            {"--client-address", &client_.address, "Our address there, with its prefix length"},
            {"--client-gateway", &client_.gateway, "The router to the target"},
            {"--target", &target_, "ADDRESS:PORT of an echo, discard or HTTP server; there is no default"},
            {"--server-device", &server_.device,
             "To test a client: our port. With both devices, the path is tested"},
            {"--server-address", &server_.address, "Our address there, with its prefix length"},
            {"--server-gateway", &server_.gateway, "The router to the client"},
            {"--server-port", &server_port_,
             "The TCP port that we listen on (default: 5001, or the target's)"},
            {"--group", &groups_, "Add optional rules: ecn++, sce, time-wait or all; may be repeated"},
            {"--rule", &patterns_, "Only rules whose id matches, as in 'counts-*'; may be repeated"},
            {"--rules", &rule_file_, "A file of your own rules, to run in place of the built-in ones"},
            {"--list", &list_, "Print the rules for a server, a client and a path, and send nothing"},
            {"--http-path", &http_path_, "What to ask an HTTP server for; 20 KB or more tests the most"},
            {"--parallel", &parallel_, "Connections to a server at once"},
            {"--time-limit", &time_limit_, "Rules not finished by then are untested"},
            {"--timeout", &timeout_, "How long to wait for a link, and for a client to connect"},
            {"--hugepages", &hugepages_, "As in a configuration", false, {"auto", "on", "off"}},
            {"--eal", &eal_arguments_, "A further argument for DPDK, as in --eal=--single-file-segments"},
            {"-v,--verbose", &verbose_, "Print the frames of each rule that did not pass"},
            {"--json", &json_, "Print the results as JSON"},
            {"--pcap", &pcap_, "Also write every frame of the test to this file"},
            {"--report", &report_, "Also write an HTML page, with each rule's frames, to this file"},
        };
    }

    exit_status run() override {
        if (list_) {
            print_rules();
            return done;
        }
        const std::array interfaces{client_.interface(), server_.interface()};
        const conform::settings config = settings(interfaces[0]);
        const std::vector<conform::rule> rules = chosen_rules();
        std::optional<output_file> page;
        if (!report_.empty()) {
            page.emplace(report_);
        }
        const conform::findings found = test(config, rules, interfaces);
        std::fputs((json_ ? conform::to_json(found) : conform::to_text(found, verbose_)).c_str(), stdout);
        if (page) {
            page->write(conform::to_html(found));
        }
        return found.failed_musts() == 0 && found.problems.empty() ? done : failed;
    }

private:
    conform::settings settings(const net::interface_settings& client) const {
        namespace value = config::value;
        constexpr size_t longest_path = 150;
        if (!client_.given() && !server_.given()) {
            throw input_error(
                "name what to test: a server with --client-device, --client-address and --target; a client "
                "with "
                "--server-device and --server-address; or, with both, the path between them");
        }
        if (client_.given() == target_.empty()) {
            throw input_error(target_.empty() ? "--client-device: needs --target, such as 198.18.0.1:7"
                                              : "--target: needs --client-device");
        }
        if (client_.device == server_.device) {
            throw input_error("--server-device: must be another port than --client-device");
        }
        if (!server_port_.empty() && !server_.given()) {
            throw input_error("--server-port: needs --server-device");
        }
        if (pcap_ == "-") {
            throw input_error("--pcap: the results go to standard output; name a file");
        }
        if (!http_path_.starts_with('/') || http_path_.size() > longest_path ||
            std::ranges::any_of(http_path_, [](char letter) { return letter <= ' '; })) {
            throw input_error(
                "--http-path: must begin with /, and have at most 150 characters and no spaces");
        }
        conform::settings made{
            .http_path = http_path_,
            .parallel = option_value("--parallel", parallel_, value::integer<uint32_t>(1, 32)),
            .time_limit = option_value("--time-limit", time_limit_, value::time(100ms)),
            .client_wait = option_value("--timeout", timeout_, value::time(100ms)),
            .seed = std::random_device()()};
        if (client_.given()) {
            made.target = option_value("--target", target_, value::endpoint());
            made.server_port = made.target.port;
            check_target(made.target.address, client);
        }
        if (!server_port_.empty()) {
            made.server_port = option_value("--server-port", server_port_, value::integer<uint16_t>(1));
        }
        return made;
    }

    static void check_target(const wire::ip_address& target, const net::interface_settings& client) {
        const wire::ip_prefix& own = client.addresses.front();
        if (target.is_group() || target.is_unspecified() || target == own.address) {
            throw input_error("--target: must be the address of one other host");
        }
        if (target.is_v4() != own.address.is_v4()) {
            throw input_error("--target: is not of the family of --client-address");
        }
        if (!own.contains(target) && client.gateways.empty()) {
            throw input_error(
                "--target: is not within the client's prefix; give --client-gateway, or a shorter prefix");
        }
    }

    std::vector<conform::rule> rules_for(conform::role tested) const {
        if (rule_file_.empty()) {
            return conform::parse_rules("built-in", conform::built_in_rule_text(), tested);
        }
        constexpr size_t largest_file = 1 << 20;
        std::ifstream file(rule_file_);
        std::string text(largest_file + 1, '\0');
        text.resize(file.read(text.data(), std::ssize(text)).gcount());
        if (!file.eof() || file.bad()) {
            throw input_error(
                fmt::format("cannot read {}: {}", rule_file_,
                            text.size() > largest_file ? "it is over 1 MiB" : std::strerror(errno)));
        }
        return conform::parse_rules(rule_file_, text, tested);
    }

    std::vector<conform::rule> chosen_rules() const {
        const conform::role tested = !client_.given()   ? conform::role::client
                                     : !server_.given() ? conform::role::server
                                                        : conform::role::path;
        std::vector<std::string> groups = groups_;
        groups.emplace_back(rule_file_.empty() ? "accecn" : "all");
        return conform::select_rules(rules_for(tested), groups, patterns_);
    }

    void print_rules() const {
        std::vector<conform::rule_list> lists;
        for (const conform::role tested :
             {conform::role::server, conform::role::client, conform::role::path}) {
            lists.push_back({tested, rules_for(tested)});
        }
        std::fputs(conform::list_rules(lists, json_).c_str(), stdout);
    }

    config::appliance hardware_settings() const {
        config::appliance made;
        made.dpdk.hugepages = option_value("--hugepages", hugepages_,
                                           config::value::one_of<config::choice>({"auto", "on", "off"}));
        made.dpdk.telemetry = false;
        made.dpdk.eal_arguments = eal_arguments_;
        made.pipeline.limits.buffers = 4096;
        for (const conform_port* port : {&client_, &server_}) {
            if (port->given()) {
                made.pipeline.ports.push_back({.name = port->name});
                made.devices.push_back({.device = port->device,
                                        .offload = {.tso = config::choice::off, .lro = config::choice::off}});
            }
        }
        return made;
    }

    conform::findings test(const conform::settings& config, const std::vector<conform::rule>& rules,
                           const std::array<net::interface_settings, 2>& interfaces) const {
        std::optional<capture::writer> pcap;
        if (!pcap_.empty()) {
            pcap.emplace(pcap_);
        }
        drivers::hardware machine(hardware_settings());
        if (!machine.wait_for_links(config.client_wait)) {
            throw std::runtime_error(
                "a link is down: check the cable, and that the device under test is running");
        }
        const std::vector<pipeline::port_attachment> ports = machine.attachments_of(0);
        std::optional<conform::station> client;
        std::optional<conform::station> server;
        if (client_.given()) {
            client.emplace(ports.front(), machine.pool_of(0), interfaces[0]);
        }
        if (server_.given()) {
            server.emplace(ports.back(), machine.pool_of(0), interfaces[1]);
        }
        conform::tester tester(config, rules, client ? &*client : nullptr, server ? &*server : nullptr);
        if (pcap) {
            const duration to_wall_clock = std::chrono::system_clock::now().time_since_epoch() -
                                           runtime::read_clock().time_since_epoch();
            tester.on_frame = [&, to_wall_clock](instant now, wire::bytes frame) {
                pcap->write(now + to_wall_clock, frame);
            };
        }
        if (!client) {
            fmt::print(stderr, "waiting for a client on port {}; each of {} rules needs a new connection\n",
                       config.server_port, tester.so_far().rules);
        }
        run_to_end(tester);
        if (pcap) {
            pcap->flush();
        }
        return tester.results();
    }

    // The first signal resets the open connections and prints the results so far; a second ends the process.
    static void run_to_end(conform::tester& tester) {
        struct sigaction action{};
        action.sa_handler = [](int) { conform_interrupted = 1; };
        action.sa_flags = static_cast<int>(SA_RESETHAND);
        sigaction(SIGINT, &action, nullptr);
        sigaction(SIGTERM, &action, nullptr);
        const bool terminal = isatty(STDERR_FILENO) != 0;
        size_t shown = 0;
        for (instant next_line{}; !tester.done();) {
            const instant now = runtime::read_clock();
            if (conform_interrupted != 0) {
                tester.stop("the run was interrupted");
            } else if (tester.poll(now) == 0 && tester.next_deadline() > now + 200us) {
                std::this_thread::sleep_for(100us);
            }
            if (now >= next_line || tester.done()) {
                const auto [settled, rules] = tester.so_far();
                if (std::exchange(shown, settled) != settled) {
                    fmt::print(stderr, "{}{} of {} rules done{}", terminal ? "\r" : "", settled, rules,
                               terminal ? "" : "\n");
                }
                next_line = now + (terminal ? 100ms : 1s);
            }
        }
        std::fputs(terminal ? "\r\033[K" : "", stderr);
    }

    conform_port client_{"client"};
    conform_port server_{"server"};
    std::string target_;
    std::string server_port_;
    std::vector<std::string> groups_;
    std::vector<std::string> patterns_;
    std::string rule_file_;
    std::string http_path_ = "/";
    std::string parallel_ = "4";
    std::string time_limit_ = "55s";
    std::string timeout_ = "30s";
    std::string hugepages_ = "auto";
    std::vector<std::string> eal_arguments_;
    bool list_ = false;
    bool verbose_ = false;
    bool json_ = false;
    std::string pcap_;
    std::string report_;
};

const bool conform_registered = register_command<conform_command>(
    "conform", "Test a server, a client or a path against the rules of Accurate ECN");

}  // namespace
}  // namespace aceline::app
