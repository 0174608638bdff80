#include "drivers/kernel/kernel_port.h"

#include <linux/if_packet.h>
#include <net/ethernet.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <spdlog/spdlog.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#include <system_error>

#include "base/error.h"
#include "drivers/kernel/transmit.h"

namespace aceline::drivers {
namespace {

template <class Value>
bool try_option(int socket, int level, int name, const Value& value) {
    return setsockopt(socket, level, name, &value, sizeof value) == 0;
}

void require_success(bool done, const char* what) {
    if (!done) {
        throw std::system_error(errno, std::generic_category(), what);
    }
}

// Beyond the system's limit only with CAP_NET_ADMIN.
void set_buffer(int socket, int forced, int limited, int bytes) {
    if (!try_option(socket, SOL_SOCKET, forced, bytes)) {
        try_option(socket, SOL_SOCKET, limited, bytes);
    }
}

offload::capabilities kernel_offloads(const config::offload_settings& wanted) {
    const bool sums = wanted.checksum != config::choice::off;
    const bool cuts = sums && wanted.tso != config::choice::off;
    // Where the kernel cuts a super-segment of ours, it takes CWR for Classic ECN's and keeps it on the
    // first.
    return {.max_buffers = 64,
            .tcp_checksum = sums,
            .tso = {.ipv4 = cuts,
                    .ipv6 = cuts,
                    .keeps_cwr = wanted.tso_keeps_cwr.value_or(false),
                    .max_buffers = std::min<uint16_t>(wanted.tso_max_buffers.value_or(128), 128),
                    .may_deliver_uncut = true},
            .super_segments = wanted.software || cuts,
            .coalesce = wanted.software};
}

}  // namespace

size_t kernel_port::queue::transmit(std::span<rte_mbuf*> frames) {
    return send_to_kernel(socket.get(), frames, counts);
}

kernel_port::kernel_port(std::string name, const config::device_settings& device, uint16_t mtu, bool bridged,
                         std::span<const worker_memory> workers)
    : name_(std::move(name)),
      interface_(device.kernel_interface().value()),
      index_(static_cast<int>(if_nametoindex(interface_.c_str()))),
      mtu_(mtu),
      offloads_(kernel_offloads(device.offload)) {
    if (index_ == 0) {
        throw input_error(fmt::format("there is no interface {}; `ip link` lists them", interface_));
    }
    while (queues_.size() < workers.size()) {
        // With protocol 0 it receives nothing until it is bound.
        if (!queues_.emplace_back(socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0)).socket) {
            throw input_error(
                fmt::format("cannot open {}: {}; run as root, or with CAP_NET_RAW and CAP_NET_ADMIN",
                            interface_, std::generic_category().message(errno)));
        }
    }
    const sockaddr hardware = ask(SIOCGIFHWADDR, {}).ifr_hwaddr;
    if (hardware.sa_family != ARPHRD_ETHER) {
        throw input_error(
            fmt::format("{} is not an Ethernet interface; use a veth, a tap or a NIC", interface_));
    }
    if (const int own = ask(SIOCGIFMTU, {}).ifr_mtu; own < mtu) {
        throw input_error(
            fmt::format("mtu: the interface's is {}; run `ip link set {} mtu {}`", own, interface_, mtu));
    }
    const auto own_mac =
        wire::load_raw<wire::mac_address>(reinterpret_cast<const uint8_t*>(hardware.sa_data));
    mac_ = device.mac.value_or(own_mac);
    was_raised_ = set_up(true);
    open_queues(device, workers);

    // Unlike the interface's flags, a membership ends with the process.
    const bool promiscuous = device.promiscuous.value_or(bridged) || mac_ != own_mac;
    const packet_mreq membership{index_,
                                 static_cast<uint16_t>(promiscuous ? PACKET_MR_PROMISC : PACKET_MR_ALLMULTI)};
    require_success(try_option(queues_[0].socket.get(), SOL_PACKET, PACKET_ADD_MEMBERSHIP, membership),
                    "cannot widen the interface's filter");
    spdlog::info("port {}: kernel interface {} {}; {}", name_, interface_, wire::to_string(mac_),
                 offloads_.tso.ipv4 ? "super-segments and checksums through virtio headers" : "no TSO");
    follow_link();
    link_changes_ = 0;
}

void kernel_port::open_queues(const config::device_settings& device, std::span<const worker_memory> workers) {
    const size_t receivers = std::min<size_t>(workers.size(), device.queues.value_or(UINT16_MAX));
    // The kernel names the group, so that it is not that of the program that we upgrade from.
    fanout_args group{.id = 0,
                      .type_flags = PACKET_FANOUT_HASH | PACKET_FANOUT_FLAG_UNIQUEID,
                      .max_num_members = static_cast<uint32_t>(receivers)};
    for (size_t i = 0; i < queues_.size(); ++i) {
        queue& each = queues_[i];
        const int socket = each.socket.get();
        require_success(try_option(socket, SOL_PACKET, PACKET_VNET_HDR, 1), "cannot have virtio headers");
        try_option(socket, SOL_PACKET, PACKET_IGNORE_OUTGOING, 1);  // the ring skips them otherwise
        // Long frames wait in the socket's own buffer, so that must hold a ring's worth of them.
        set_buffer(socket, SO_RCVBUFFORCE, SO_RCVBUF, device.rx_descriptors * 32768);
        set_buffer(socket, SO_SNDBUFFORCE, SO_SNDBUF, device.tx_descriptors * 1024);
        if (i < receivers) {
            each.ring.emplace(socket, 2U * device.rx_descriptors, workers[i].pool, each.counts);
        }
        const sockaddr_ll address{.sll_family = AF_PACKET,
                                  .sll_protocol = each.ring ? __builtin_bswap16(ETH_P_ALL) : uint16_t{0},
                                  .sll_ifindex = index_};
        require_success(bind(socket, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0,
                        "cannot attach to the interface");
        if (each.ring && receivers > 1) {
            uint32_t joined = 0;
            socklen_t size = sizeof joined;
            require_success(try_option(socket, SOL_PACKET, PACKET_FANOUT, group) &&
                                getsockopt(socket, SOL_PACKET, PACKET_FANOUT, &joined, &size) == 0,
                            "cannot share the interface among the workers; set `queues: 1`");
            group.id = static_cast<uint16_t>(joined);
            group.type_flags = PACKET_FANOUT_HASH;
        }
    }
}

// By its index, since an interface may be renamed.
ifreq kernel_port::ask(unsigned long question, ifreq request) const {
    const int socket = queues_[0].socket.get();
    ifreq named{};
    named.ifr_ifindex = index_;
    require_success(ioctl(socket, SIOCGIFNAME, &named) == 0, interface_.c_str());
    std::memcpy(request.ifr_name, named.ifr_name, IFNAMSIZ);
    require_success(ioctl(socket, question, &request) == 0, interface_.c_str());
    return request;
}

bool kernel_port::set_up(bool up) const {
    ifreq flags = ask(SIOCGIFFLAGS, {});
    const bool differs = ((flags.ifr_flags & IFF_UP) != 0) != up;
    if (differs) {
        flags.ifr_flags = static_cast<short>(flags.ifr_flags ^ IFF_UP);
        ask(SIOCSIFFLAGS, flags);
    }
    return differs;
}

bool kernel_port::follow_link() {
    bool up = false;
    try {
        up = (ask(SIOCGIFFLAGS, {}).ifr_flags & IFF_RUNNING) != 0;
    } catch (const std::system_error& error) {
        has_gone_ = error.code() == std::errc::no_such_device;
    }
    if (link_up_.exchange(up) != up) {
        ++link_changes_;
        spdlog::log(up ? spdlog::level::info : spdlog::level::warn, "port {}: link {}", name_,
                    up ? "up" : "down");
    }
    return up;
}

void kernel_port::watch(instant /*now*/) {
    if (has_gone_ && !std::exchange(told_of_loss_, true)) {
        throw std::runtime_error(fmt::format("port {}: the interface {} has gone", name_, interface_));
    }
    // Linux lets a frame exceed the MTU by one 802.1Q tag, and by no other.
    if (!told_of_mtu_ &&
        std::ranges::any_of(queues_, [](const queue& each) { return each.counts.tx_too_long.read() != 0; })) {
        told_of_mtu_ = true;
        spdlog::warn("port {}: {} refuses full frames; for 802.1ad or two tags run `ip link set {} mtu {}`",
                     name_, interface_, interface_, mtu_ + 8);
    }
}

void kernel_port::switch_link(bool down, std::string_view reason) {
    if (std::exchange(held_down_, down) == down) {
        return;
    }
    try {
        set_up(!down);
        spdlog::info("port {}: link {}{}", name_, down ? "held down, as " : "released", down ? reason : "");
    } catch (const std::system_error& error) {
        spdlog::warn("port {}: cannot follow the other side's link: {}", name_, error.what());
    }
}

control::port_status kernel_port::status() {
    counters<nic_counter> sums;
    for (const queue& each : queues_) {
        tpacket_stats since_last{};
        socklen_t size = sizeof since_last;
        getsockopt(each.socket.get(), SOL_PACKET, PACKET_STATISTICS, &since_last, &size);
        ring_drops_ += since_last.tp_drops;
        const queue_counts& counts = each.counts;
        sums.add(nic_counter::rx_packets, counts.rx_packets.read());
        sums.add(nic_counter::rx_bytes, counts.rx_bytes.read());
        sums.add(nic_counter::tx_packets, counts.tx_packets.read());
        sums.add(nic_counter::tx_bytes, counts.tx_bytes.read());
        sums.add(nic_counter::rx_no_buffer, counts.rx_no_buffer.read());
        sums.add(nic_counter::drop_rx_ring_full, counts.rx_overflowed.read());
        sums.add(nic_counter::drop_rx_error, counts.rx_unusable.read());
        sums.add(nic_counter::drop_tx_error, counts.tx_failed.read());
        sums.add(nic_counter::drop_unsendable, counts.tx_too_long.read());
        sums.add(nic_counter::drop_link_down, counts.tx_link_down.read());
    }
    sums.add(nic_counter::drop_rx_ring_full, ring_drops_);
    sums.add(nic_counter::link_changes, link_changes_);
    control::port_status found{.driver = "kernel", .mac = mac_, .link_up = link_up_};
    sums.append_to(found.counters, "nic");
    return found;
}

}  // namespace aceline::drivers
