#include "app/sim/running_flow.h"

#include <algorithm>

#include "base/error.h"

namespace aceline::sim {
namespace {

load::client_settings aimed_at(load::client_settings client, const wire::endpoint& target, uint64_t seed) {
    client.seed = random_source(seed).next() + target.port;
    client.servers = {target};
    return client;
}

// A paced sender need not fill the window at every instant.
bool is_held_by_window(const tcp::leg_report& sender) {
    return sender.unsent != 0 && sender.send_window < sender.congestion_window &&
           sender.in_flight + 2 * sender.mss >= sender.send_window / 10 * 9;
}

void add_new_names(std::vector<std::string_view>& names, const std::vector<std::string_view>& more) {
    for (const std::string_view name : more) {
        if (std::ranges::find(names, name) == names.end()) {
            names.push_back(name);
        }
    }
}

}  // namespace

running_flow::running_flow(topology& net, const scenario& plan, size_t index, load::generator& clients,
                           load::generator& servers)
    : network_(net.network()),
      settings_(plan.flows[index]),
      split_(net.splits(settings_)),
      server_(servers.serve({{.port = net.target_of(index).port}, settings_.client.talk, settings_.server})),
      client_(clients.connect(aimed_at(settings_.client, net.target_of(index), plan.seed))),
      found_{.name = settings_.name} {}

void running_flow::count_marks(const emulated::frame& arrived, bool on_core, bool up) {
    ecn::mark_counts& made = made_[on_core ? 1 : 0][up ? 1 : 0];
    const size_t payload = arrived.payload().size();
    switch (arrived.ip->ecn) {
        case ecn::codepoint::ce:
            ++made.ce_packets;
            made.ce_bytes += payload;
            break;
        case ecn::codepoint::ect0:
            made.ect0_bytes += payload;
            break;
        case ecn::codepoint::ect1:
            made.ect1_bytes += payload;
            break;
        case ecn::codepoint::not_ect:
            break;
    }
}

void running_flow::end::note(const tcp::leg_report& leg) {
    add_new_names(fallbacks, leg.fallbacks);
    if (!first) {
        first = leg;
    }
}

void running_flow::count_appliance_flow(const service::flow_report& ended) {
    appliance_access_.totals.add(ended.client);
    appliance_access_.note(ended.client);
    if (ended.server) {
        appliance_core_.totals.add(*ended.server);
        appliance_core_.note(*ended.server);
    }
}

void running_flow::age_meter::update(duration now, const load::results& sender,
                                     const load::results& receiver) {
    byte_seconds += static_cast<double>(under_way) * to_seconds(now - std::exchange(updated, now));
    under_way = sender.bytes_sent - std::min(sender.bytes_sent, receiver.bytes_received);
}

duration running_flow::age_meter::mean(uint64_t arrived) const {
    return arrived != 0 ? from_seconds(byte_seconds / static_cast<double>(arrived)) : duration{};
}

// On a path that takes no time, a flow that starts over without waiting holds the clock still for good.
void running_flow::refuse_to_spin() {
    constexpr uint32_t most_steps = 100'000;
    const load::client_settings& client = settings_.client;
    const bool never_waits = (client.talk.exchanges == load::endless && client.talk.pause == 0s) ||
                             (client.total == load::endless && client.per_second == 0);
    steps_in_no_time_ = never_waits && network_.elapsed() == last_progress_ ? steps_in_no_time_ + 1 : 0;
    if (steps_in_no_time_ > most_steps) {
        throw input_error(
            "flow " + settings_.name +
            " would never end: it repeats without a pause, and its round trip takes no time; give "
            "a link a delay or a rate, or the flow a pause or per_second");
    }
}

void running_flow::note_progress() {
    if (measuring_ && network_.elapsed() <= settings_.client.stop) {
        age_up_.update(network_.elapsed(), client_.results(), server_.results());
        age_down_.update(network_.elapsed(), server_.results(), client_.results());
    }
    const progress now = received();
    if (now.up + now.down != latest_.up + latest_.down && measuring_ &&
        network_.elapsed() <= settings_.client.stop) {
        refuse_to_spin();
        latest_ = now;
        last_progress_ = network_.elapsed();
    }
}

void running_flow::begin_measuring() {
    at_warm_up_ = latest_;
    age_up_.byte_seconds = age_down_.byte_seconds = 0;
    samples_open_ = samples_window_limited_ = 0;
    measured_from_ = network_.elapsed();
}

void running_flow::sample_windows(const service::flow_report* split) {
    bool limited = false;
    for (const bool up : {false, true}) {
        const std::vector<tcp::leg_report> source = up ? client_.open_legs(1) : server_.open_legs(1);
        const tcp::leg_report* onward = split == nullptr ? nullptr
                                        : !up            ? &split->client
                                        : split->server  ? &*split->server
                                                         : nullptr;
        // While data waits in the appliance, its small window only passes on the pace of the next leg.
        const bool passes_on_pace = onward != nullptr && onward->unsent >= onward->mss;
        limited = limited || (!source.empty() && !passes_on_pace && is_held_by_window(source.front())) ||
                  (onward != nullptr && is_held_by_window(*onward));
    }
    samples_open_ += client_.open_count() != 0 ? 1 : 0;
    samples_window_limited_ += client_.open_count() != 0 && limited ? 1 : 0;
}

void running_flow::sample(duration interval, const service::flow_report* split) {
    const uint64_t total = received().up + received().down;
    flow_sample taken{.goodput = bits_per_second(total - std::exchange(at_sample_, total), interval)};
    const bool client_sends = settings_.client.talk.request > settings_.client.talk.response;
    std::vector<tcp::leg_report> senders;
    if (client_sends || !split_) {
        senders = client_sends ? client_.open_legs(1) : server_.open_legs(1);
    } else if (split != nullptr) {
        senders = {split->client};
    }
    if (!senders.empty()) {
        taken.congestion_window = senders.front().congestion_window;
        taken.rtt = senders.front().rtt;
    }
    found_.samples.push_back(taken);
    sample_windows(split);
}

// A flow that came to its own end is measured to its last byte; any other, to when it was stopped.
void running_flow::end_measuring() {
    const duration stopped = std::min(network_.elapsed(), settings_.client.stop);
    const duration until =
        client_.done() && load::ends_by_itself(settings_.client) ? last_progress_ : stopped;
    const duration span = until - std::max(measured_from_, settings_.client.start);
    found_.goodput_up = bits_per_second(latest_.up - at_warm_up_.up, span);
    found_.goodput_down = bits_per_second(latest_.down - at_warm_up_.down, span);
    found_.age_up = age_up_.mean(latest_.up - at_warm_up_.up);
    found_.age_down = age_down_.mean(latest_.down - at_warm_up_.down);
    found_.window_limited_share = static_cast<double>(samples_window_limited_) / std::max(samples_open_, 1U);
    measuring_ = false;
    client_.stop();
}

running_flow::end running_flow::end_of(const load::party& host) {
    end made{.totals = host.totals()};
    for (const std::vector<tcp::leg_report>& legs : {host.results().closed, host.open_legs()}) {
        for (const tcp::leg_report& leg : legs) {
            made.note(leg);
        }
    }
    return made;
}

leg_outcome running_flow::join(std::string_view name, const end& lower, const end& upper, bool up_on_core,
                               bool down_on_core) const {
    const auto direction = [](const ecn::mark_counts& made, const end& sender, const end& receiver) {
        return direction_outcome{made, receiver.totals.received, sender.totals.reported,
                                 sender.totals.retransmissions, sender.first ? sender.first->congestion : ""};
    };
    leg_outcome leg{.name = name,
                    .feedback = lower.first ? lower.first->feedback : ecn::mode::off,
                    .fallbacks = lower.fallbacks,
                    .up = direction(made_[up_on_core ? 1 : 0][1], lower, upper),
                    .down = direction(made_[down_on_core ? 1 : 0][0], upper, lower)};
    add_new_names(leg.fallbacks, upper.fallbacks);
    return leg;
}

flow_outcome running_flow::outcome() const {
    flow_outcome found = found_;
    found.client = client_.results();
    found.server = server_.results();
    found.unfinished = std::max(client_.open_count(), server_.open_count());
    if (split_) {
        found.legs = {join("access", end_of(client_), appliance_access_, false, false),
                      join("core", appliance_core_, end_of(server_), true, true)};
    } else {
        found.legs = {join("direct", end_of(client_), end_of(server_), true, false)};
    }
    return found;
}

}  // namespace aceline::sim
