#include "app/sim/running_flood.h"

namespace aceline::sim {

running_flood::running_flood(topology& net, const scenario& plan, size_t index)
    : network_(net.network()),
      client_(plan.floods[index].address.value_or(topology::usual_client(plan.ipv6))),
      entry_(plan.floods[index].up ? net.link_of(client_).forward : net.core().backward),
      settings_(plan.floods[index]),
      random_(plan.seed + index),
      found_{.name = settings_.name} {
    constexpr uint16_t discard_port = 9;
    constexpr uint32_t udp_header_length = 8;
    const auto own_port = static_cast<uint16_t>(topology::first_port + index);
    // No node has these MAC addresses, so none answers.
    emulated::addressing way{.ethernet = {{{2, 0, 0, 1, 0, 0}}, {{2, 0, 0, 1, 0, 1}}},
                             .ip = {.source = net.server_address(),
                                    .destination = client_,
                                    .dscp = settings_.dscp,
                                    .ecn = settings_.ecn}};
    if (settings_.up) {
        std::swap(way.ip.source, way.ip.destination);
    }
    const std::vector<uint8_t> payload(settings_.packet_size - wire::ip_header_length_for(way.ip.source) -
                                       udp_header_length);
    frame_ = emulated::make_udp_frame(way, own_port, discard_port, payload);

    emulated::channel& exit = settings_.up ? net.core().forward : net.link_of(client_).backward;
    exit.watch_delivered([this, own_port](const emulated::frame& arrived) {
        if (arrived.ip && arrived.ip->protocol == wire::ip_protocol::udp &&
            arrived.key().remote_port == own_port) {
            ++found_.delivered_packets;
        }
    });
    network_.after(settings_.start, [this] { send_next(); });
}

void running_flood::send_next() {
    if (over()) {
        return;
    }
    // Exactly even gaps would lock to the phase of a tail-drop queue, and win or lose every free place in it.
    duration wait = from_seconds(to_seconds(settings_.rate.time_for(frame_.size())) * (0.5 + random_.unit()));
    const duration cycle = settings_.burst + settings_.gap;
    const duration phase = settings_.burst > 0s ? (network_.elapsed() - settings_.start) % cycle : 0s;
    if (settings_.burst > 0s && phase >= settings_.burst) {
        wait = cycle - phase;
    } else {
        entry_.send(frame_);
        ++found_.sent_packets;
    }
    network_.after(std::max(wait, 1ns), [this] { send_next(); });
}

void running_flood::begin_measuring() {
    delivered_at_warm_up_ = found_.delivered_packets;
    measured_from_ = network_.elapsed();
}

void running_flood::sample(duration interval) {
    const uint64_t packets =
        found_.delivered_packets - std::exchange(delivered_at_sample_, found_.delivered_packets);
    found_.samples.push_back(bits_per_second(packets * frame_.size(), interval));
}

void running_flood::end_measuring() {
    settings_.stop = std::min(settings_.stop, network_.elapsed());
    found_.delivered_rate =
        bits_per_second((found_.delivered_packets - delivered_at_warm_up_) * frame_.size(),
                        settings_.stop - std::max(measured_from_, settings_.start));
}

}  // namespace aceline::sim
