#include "app/sim/simulation.h"

#include <fmt/format.h>

#include <algorithm>

#include "app/sim/queue_meter.h"
#include "app/sim/running_flood.h"
#include "app/sim/running_flow.h"
#include "app/sim/subscriber_meter.h"

namespace aceline::sim {
namespace {

// Long enough for retransmissions that have backed off, so that every mark is reported and every flow closed.
constexpr duration time_to_close = 300s;

duration sample_interval_for(const scenario& plan) {
    return plan.sample_interval > 0s ? plan.sample_interval : std::max<duration>(plan.length / 200, 10ms);
}

std::string words_for(const emulated::link_settings& way) {
    std::string text = fmt::format("{:g} ms", to_seconds(way.delay) * 1e3);
    if (way.rate) {
        text += fmt::format(
            ", {}{:.4g} Mbit/s, {}{}", way.trace ? "a trace with a mean of " : "",
            static_cast<double>(way.rate.bits_per_second) / 1e6, way.queue.aqm.name(),
            way.aggregation ? fmt::format(", aggregates of up to {} frames", way.aggregation.frames) : "");
    }
    text += way.loss > 0 ? fmt::format(", {:g}% loss", way.loss * 100) : "";
    text += way.middlebox != emulated::middlebox{} ? ", a middlebox" : "";
    if (const emulated::marking& mark = way.mark) {
        text += fmt::format(", runs of {} {} from {}", mark.burst,
                            mark.codepoint == wire::ecn_codepoint::ce ? "CE" : "ECT(1)",
                            mark.every != 0 ? fmt::format("one packet in {}", mark.every)
                                            : fmt::format("{:g}% of packets", mark.probability * 100));
    }
    return text;
}

report::facts setup_of(const scenario& plan) {
    const conditions& first = plan.initial;
    report::facts facts{{"Devices", "emulated, on virtual time"}};
    for (const auto& [name, link] : {std::pair{"Access", &first.access}, {"Core", &first.core}}) {
        facts.emplace_back(name, fmt::format("down: {}; up: {}", words_for(link->down), words_for(link->up)));
    }
    if (plan.appliance.role != role::none) {
        std::string text = plan.appliance.role == role::proxy ? "proxy" : "inline";
        for (const auto& [name, port] : {std::pair{"lan", &first.lan_egress}, {"wan", &first.wan_egress}}) {
            text += port->rate
                        ? fmt::format("; {}: {:g} Mbit/s, {}", name,
                                      static_cast<double>(port->rate.bits_per_second) / 1e6, port->aqm.name())
                        : "";
        }
        facts.emplace_back("Appliance", text);
    }
    if (!plan.changes.empty()) {
        facts.emplace_back("Changes", fmt::format("{}, the first at {:g} s", plan.changes.size(),
                                                  to_seconds(plan.changes.front().at)));
    }
    return facts;
}

class simulation final : service::flow_observer {
public:
    explicit simulation(const scenario& plan);

    topology& net() { return net_; }
    outcome run();

private:
    struct named_channel {
        std::string_view name;
        emulated::channel& channel;
        emulated::link_settings two_way_link::* direction;
        two_way_link conditions::* link;
    };

    void on_flow_closed(const service::flow_report& ended) override;
    running_flow* flow_on_port(uint16_t port);
    void start_flows();
    void count_marks_on(emulated::channel& channel, bool on_core, bool up);
    void around_change(const std::function<void()>& make_it);
    void meter_queues();
    void meter_node_link(size_t index, bool up);
    void meter_port(std::string_view name, size_t port, aqm::settings conditions::* egress);
    bool ever(const std::function<bool(const conditions&)>& holds) const;
    void take_samples();
    bool traffic_is_over();
    void measure();
    void collect();

    template <class Visit>
    void for_each_meter(Visit visit) {
        std::ranges::for_each(flows_, visit);
        std::ranges::for_each(floods_, visit);
        std::ranges::for_each(queues_, visit);
        if (subscribers_) {
            visit(*subscribers_);
        }
    }

    const scenario& plan_;
    topology net_;
    emulated::network& network_;
    std::array<named_channel, 4> channels_;
    std::deque<running_flow> flows_;
    std::deque<running_flood> floods_;
    std::vector<queue_meter> queues_;
    std::optional<subscriber_meter> subscribers_;
    std::vector<std::pair<std::string, emulated::channel*>> node_channels_;
    bool sampling_ = true;
    outcome found_;
};

simulation::simulation(const scenario& plan)
    : plan_(plan),
      net_(plan),
      network_(net_.network()),
      channels_{{{"access.down", net_.access().backward, &two_way_link::down, &conditions::access},
                 {"access.up", net_.access().forward, &two_way_link::up, &conditions::access},
                 {"core.down", net_.core().backward, &two_way_link::down, &conditions::core},
                 {"core.up", net_.core().forward, &two_way_link::up, &conditions::core}}},
      found_{.name = plan.name,
             .description = plan.description,
             .seed = plan.seed,
             .sample_interval = sample_interval_for(plan),
             .setup = setup_of(plan)} {
    start_flows();
    for (size_t i = 0; i < plan.floods.size(); ++i) {
        floods_.emplace_back(net_, plan, i);
    }
    meter_queues();
    for (const change& later : plan.changes) {
        network_.after(later.at, [this, &later] { around_change([&] { net_.apply(later.to); }); });
    }
    for (const upgrade& later : plan.appliance.upgrades) {
        network_.after(later.at, [this, &later] {
            around_change([&] { net_.appliance()->upgrade({later.workers, later.pause, later.links_down}); });
        });
    }
}

void simulation::around_change(const std::function<void()>& make_it) {
    if (subscribers_) {
        subscribers_->update();
    }
    make_it();
    if (subscribers_) {
        subscribers_->update();
    }
}

void simulation::count_marks_on(emulated::channel& channel, bool on_core, bool up) {
    channel.watch_delivered([this, up, on_core](const emulated::frame& arrived) {
        if (!arrived.tcp) {
            return;
        }
        if (running_flow* owner =
                flow_on_port(up ? arrived.tcp->destination_port : arrived.tcp->source_port)) {
            owner->count_marks(arrived, on_core, up);
        }
    });
}

running_flow* simulation::flow_on_port(uint16_t port) {
    const size_t index = port - size_t{topology::first_port};
    return index < flows_.size() ? &flows_[index] : nullptr;
}

void simulation::on_flow_closed(const service::flow_report& ended) {
    if (running_flow* owner = flow_on_port(ended.client.key.local_port)) {
        owner->count_appliance_flow(ended);
    }
}

void simulation::start_flows() {
    load::generator& servers = net_.servers().start<load::generator>(0);
    std::map<topology::client_key, load::generator*> clients;
    for (const auto& [key, client] : net_.clients()) {
        clients[key] = &client.node->start<load::generator>(0);
    }
    for (size_t i = 0; i < plan_.flows.size(); ++i) {
        const flow& traffic = plan_.flows[i];
        flows_.emplace_back(net_, plan_, i, *clients.at({traffic.address, traffic.extra_rtt}), servers);
    }
    for (emulated::channel* last : net_.last_hops()) {
        count_marks_on(*last, false, false);
    }
    count_marks_on(net_.access().forward, false, true);
    count_marks_on(net_.core().backward, true, false);
    count_marks_on(net_.core().forward, true, true);
    if (net_.appliance() != nullptr) {
        net_.appliance()->observe_flows(this);
    }
}

bool simulation::ever(const std::function<bool(const conditions&)>& holds) const {
    return holds(plan_.initial) || std::ranges::any_of(plan_.changes, holds, &change::to);
}

void simulation::meter_queues() {
    if (net_.appliance() != nullptr) {
        meter_port("lan", 0, &conditions::lan_egress);
        meter_port("wan", 1, &conditions::wan_egress);
    }
    for (const named_channel& each : channels_) {
        if (ever([&](const conditions& state) { return bool((state.*each.link.*each.direction).rate); })) {
            queues_.emplace_back(each.name, [&channel = each.channel] { return channel.queue_report(); });
        }
    }
    for (size_t i = 0; i < net_.node_links().size(); ++i) {
        meter_node_link(i, false);
        meter_node_link(i, true);
    }
    if (plan_.initial.plans != nullptr) {
        subscribers_.emplace(network_, *net_.appliance());
    }
}

void simulation::meter_node_link(size_t index, bool up) {
    emulated::channel& channel = up ? net_.node_links()[index]->forward : net_.node_links()[index]->backward;
    const std::string name = "node." + plan_.initial.node_links[index].node + (up ? ".up" : ".down");
    node_channels_.emplace_back(name, &channel);
    const auto direction = up ? &two_way_link::up : &two_way_link::down;
    if (ever([&](const conditions& state) { return bool((state.node_links[index].link.*direction).rate); })) {
        queues_.emplace_back(name, [&channel] { return channel.queue_report(); });
    }
}

void simulation::meter_port(std::string_view name, size_t port, aqm::settings conditions::* egress) {
    if (!ever([&](const conditions& state) { return (state.*egress).rate || state.plans != nullptr; })) {
        return;
    }
    queues_.emplace_back(name, [&box = *net_.appliance(), port] {
        aqm::egress_report total = box.worker(0).report().ports[port].egress;
        for (unsigned i = 1; i < box.worker_count(); ++i) {
            total += box.worker(i).report().ports[port].egress;
        }
        return total;
    });
}

void simulation::take_samples() {
    if (!sampling_) {
        return;
    }
    const duration interval = found_.sample_interval;
    std::vector<service::flow_report> split;
    if (net_.appliance() != nullptr) {
        split = net_.appliance()->flows();
    }
    std::ranges::stable_sort(split, std::greater{}, &service::flow_report::age);
    for (running_flow& each : flows_) {
        const auto oldest = std::ranges::find(split, &each, [this](const service::flow_report& report) {
            return flow_on_port(report.client.key.local_port);
        });
        each.sample(interval, oldest != split.end() ? &*oldest : nullptr);
    }
    for (running_flood& each : floods_) {
        each.sample(interval);
    }
    for (queue_meter& each : queues_) {
        each.sample(interval);
    }
    if (subscribers_) {
        subscribers_->sample(interval);
    }
    network_.after(interval, [this] { take_samples(); });
}

bool simulation::traffic_is_over() {
    std::ranges::for_each(flows_, &running_flow::note_progress);
    return flows_.empty() ? std::ranges::all_of(floods_, &running_flood::over)
                          : std::ranges::all_of(flows_, &running_flow::over);
}

void simulation::measure() {
    const auto over = [this] { return traffic_is_over(); };
    network_.after(found_.sample_interval, [this] { take_samples(); });
    // Traffic that ends within the warm-up is measured whole.
    if (plan_.warm_up > 0s && !network_.run_until(over, plan_.warm_up)) {
        found_.warm_up = plan_.warm_up;
        for_each_meter([](auto& meter) { meter.begin_measuring(); });
    }
    network_.run_until(over, plan_.length - network_.elapsed());
    found_.length = network_.elapsed();
    sampling_ = false;
    std::ranges::for_each(flows_, &running_flow::end_measuring);
    std::ranges::for_each(floods_, &running_flood::end_measuring);
    for (queue_meter& each : queues_) {
        each.end_measuring(found_.length - found_.warm_up);
    }
    if (subscribers_) {
        found_.subscribers = subscribers_->end_measuring(found_.length - found_.warm_up);
    }
}

void simulation::collect() {
    if (emulated::node* box = net_.appliance()) {
        found_.flows_left = box->flow_count();
        for (const service::flow_report& left : box->flows()) {
            on_flow_closed(left);
        }
        found_.appliance_counters = box->worker(0).report().counters;
        for (unsigned i = 1; i < box->worker_count(); ++i) {
            const std::vector<counter_sample> more = box->worker(i).report().counters;
            for (size_t counter = 0; counter < more.size(); ++counter) {
                found_.appliance_counters[counter].value += more[counter].value;
            }
        }
        box->observe_flows(nullptr);
    }
    std::ranges::transform(flows_, std::back_inserter(found_.flows), &running_flow::outcome);
    std::ranges::transform(floods_, std::back_inserter(found_.floods), &running_flood::outcome);
    std::ranges::transform(queues_, std::back_inserter(found_.bottlenecks), &queue_meter::outcome);
    for (const named_channel& each : channels_) {
        each.channel.counts().append_to(
            found_.links.emplace_back(link_outcome{std::string(each.name)}).counters, "link");
    }
    for (const auto& [name, channel] : node_channels_) {
        channel->counts().append_to(found_.links.emplace_back(link_outcome{name}).counters, "link");
    }
    found_.frames_above_mtu = net_.frames_above_mtu();
}

outcome simulation::run() {
    measure();
    network_.run_until(
        [this] {
            return std::ranges::all_of(flows_, &running_flow::over) &&
                   (net_.appliance() == nullptr || net_.appliance()->flow_count() == 0);
        },
        time_to_close);
    collect();
    found_.leaked_buffers = network_.shut_down();
    return std::move(found_);
}

}  // namespace

outcome simulate(const scenario& plan, const std::function<void(topology&)>& prepare) {
    simulation running(plan);
    if (prepare) {
        prepare(running.net());
    }
    return running.run();
}

}  // namespace aceline::sim
