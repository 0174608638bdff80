#include "drivers/ethdev/ethdev_port.h"

#include <rte_ethdev.h>
#include <rte_timer.h>
#include <spdlog/spdlog.h>

#include <bit>
#include <ranges>
#include <system_error>

#include "base/error.h"
#include "drivers/eal/dpdk_release.h"
#include "drivers/eal/environment.h"
#include "drivers/ethdev/bond.h"
#include "drivers/ethdev/checked.h"
#include "drivers/ethdev/kernel_link.h"
#include "wire/rss.h"

namespace aceline::drivers {
namespace {

constexpr uint16_t two_vlan_tags = 8;

// Ethernet, tags and FCS, or af_packet's own header, fit in the extra. NICs size buffers in whole kilobytes.
uint16_t room_for(uint16_t mtu) {
    constexpr int extra = 128;
    return static_cast<uint16_t>(RTE_ALIGN_CEIL(mtu + extra, 2048));
}

bool is_af_packet(const device_string& device) {
    return device.name().starts_with("net_af_packet");
}

// As ethdev reckons it. Not every driver counts the FCS in max_rx_pktlen.
uint32_t largest_mtu_of(const rte_eth_dev_info& nic) {
    return nic.max_mtu != UINT16_MAX && nic.max_rx_pktlen > nic.max_mtu
               ? nic.max_mtu
               : std::min<uint32_t>(nic.max_mtu, nic.max_rx_pktlen - RTE_ETHER_HDR_LEN - RTE_ETHER_CRC_LEN);
}

rte_eth_dev_info info_of(uint16_t id) {
    rte_eth_dev_info info{};
    checked(rte_eth_dev_info_get(id, &info), "read what the device can do");
    return info;
}

}  // namespace

std::vector<device_string> port_request::devices() const {
    std::vector<device_string> all(device.bond.begin(), device.bond.end());
    if (all.empty()) {
        all.emplace_back(device.device);
    }
    for (device_string& one : all) {
        if (is_af_packet(one) && !one.argument("framesz") && !one.argument("blocksz")) {
            one.add_default("framesz", room_for(mtu));
            one.add_default("blocksz", size_t{2} * room_for(mtu));
            one.add_default("framecnt", std::max(device.rx_descriptors, device.tx_descriptors));
        }
        // DPDK does not understand the batches in which Linux's vhost-net returns buffers "in order".
        if (one.name().find("virtio_user") != std::string::npos && one.argument("path") == "/dev/vhost-net") {
            one.add_default("in_order", 0);
        }
        // memif overruns its ring with a frame that needs more slots than are free.
        if (one.name().starts_with("net_memif") && room_for(mtu) > 2048) {
            one.add_default("bsize", room_for(mtu));
        }
    }
    return all;
}

uint16_t port_request::data_room() const {
    unsigned long room = room_for(mtu);
    for (const device_string& one : devices()) {
        room = std::max(room, std::strtoul(one.argument("framesz").value_or("0").c_str(), nullptr, 10));
    }
    return static_cast<uint16_t>(std::min(room, 32768UL));
}

ethdev_port::open_ports::~open_ports() {
    // A failure here leaves nothing to do: the process is ending.
    for (const uint16_t id : ids | std::views::reverse) {
        rte_eth_dev_stop(id);
        rte_eth_dev_close(id);
    }
}

ethdev_port::ethdev_port(port_request request, std::span<const worker_memory> workers)
    : request_(std::move(request)),
      devices_(request_.devices()),
      last_stats_(std::make_shared<rte_eth_stats>()) {
    raise_kernel_interfaces();
    const rte_eth_dev_info nic = open();
    size_rings(nic);
    plan_ = plan_offloads(nic, profile_, request_.device.offload,
                          {.bridged = request_.bridged,
                           .tso_argument = devices_[0].argument("tso") == "1",
                           .tx_descriptors = tx_size_});
    describe_driver();

    const uint16_t queues = choose_queue_count(nic, workers.size());
    configure(nic, queues);
    set_up_queues(nic, queues, workers);
    events_.emplace(open_.ids);
    checked(rte_eth_dev_start(state_.id), "start");
    raise_device_links();
    set_rss_table(static_cast<unsigned>(workers.size()));
    set_address();
    turn_off_flow_control();
    warn_of_unread_queues(queues);

    spdlog::info("port {}: {} {}, {} queue{}{}; {}", name(), driver_, wire::to_string(mac_), queues,
                 queues == 1 ? "" : "s", has_rss_ ? " with RSS" : "", plan_.summary);
    for (const std::string& warning : plan_.warnings) {
        spdlog::warn("port {}: {}", name(), warning);
    }
    follow_link();
    link_changes_ = 0;
}

void ethdev_port::describe_driver() {
    state_.mtu = request_.mtu;
    state_.lro = plan_.lro() ? std::optional(profile_.lro) : std::nullopt;
    state_.sums_ip_header = (plan_.transmit & RTE_ETH_TX_OFFLOAD_IPV4_CKSUM) != 0 || !plan_.usable.tso.ipv4;
    state_.sums_ipv6 = !profile_.has(checksums_ipv4_only);
    state_.unmaps_rings = profile_.has(unmaps_rings);
    state_.tso_needs_ip_sum = !profile_.has(tso_sums_ip_header);
    state_.chains_go_alone = devices_[0].argument("zero-copy") == "yes";
    if (request_.device.offload.checksum == config::choice::off) {
        state_.trust = checksum_trust::none;
    } else if (profile_.has(good_unless_bad) || profile_.driver.empty()) {
        state_.trust = checksum_trust::plain_frames;
    }
}

// The last run may have left an inline port down, at its exit or because it was killed while it held the port
// down. Older kernels refuse af_packet's fan-out on an interface that is down, so this comes before the
// device is opened.
void ethdev_port::raise_kernel_interfaces() {
    for (const device_string& device : devices_) {
        try {
            const std::optional<std::string> interface = kernel_interface_of(device);
            if (request_.bridged && interface && set_interface_up(*interface, true)) {
                was_raised_ = true;
            }
        } catch (const std::system_error& error) {
            // Opening the device gives the better message for an interface that does not exist.
            if (error.code() != std::errc::no_such_device) {
                spdlog::warn("port {}: cannot raise the link: {}", name(), error.what());
            }
        }
    }
}

void ethdev_port::raise_device_links() const {
    for (size_t i = 0; request_.bridged && i < devices_.size(); ++i) {
        rte_eth_link link{};
        if (!kernel_interface_of(devices_[i]) && rte_eth_link_get_nowait(open_.ids[i], &link) == 0 &&
            link.link_status != RTE_ETH_LINK_UP) {
            rte_eth_dev_set_link_up(
                open_.ids[i]);  // a driver that cannot do this has not taken it down either
        }
    }
}

rte_eth_dev_info ethdev_port::open() {
    for (const device_string& device : devices_) {
        open_.ids.push_back(open_device(device));
    }
    driver_ = info_of(open_.ids[0]).driver_name;
    const bool alike =
        std::ranges::all_of(open_.ids, [&](uint16_t id) { return info_of(id).driver_name == driver_; });
    profile_ = profile_of(alike ? driver_ : "");
    state_.is_bond = !request_.device.bond.empty();
    if (state_.is_bond) {
        open_.ids.push_back(make_lacp_bond(open_.ids));
    }
    state_.id = open_.ids.back();
    state_.first_member = open_.ids.front();
    return info_of(state_.id);
}

uint16_t ethdev_port::choose_queue_count(const rte_eth_dev_info& nic, size_t workers) const {
    auto queues = std::min<size_t>(
        {workers, request_.device.queues.value_or(UINT16_MAX), nic.max_rx_queues, nic.max_tx_queues});
    if (profile_.has(one_queue)) {
        return 1;
    }
    if (profile_.has(power_of_two_queues)) {
        queues = std::bit_floor(queues);
    }
    if (profile_.has(fixed_queues) && queues < nic.max_rx_queues) {
        throw input_error(
            fmt::format("the device has {} receive queues and only {} would be read; give it fewer",
                        nic.max_rx_queues, queues));
    }
    return static_cast<uint16_t>(std::max<size_t>(queues, 1));
}

// Drivers have rules for the size of a ring that they do not report.
void ethdev_port::size_rings(const rte_eth_dev_info& nic) {
    const auto fitting = [&](uint16_t wanted, const rte_eth_desc_lim& limits) {
        const uint16_t size = std::min(wanted, limits.nb_max != 0 ? limits.nb_max : wanted);
        return profile_.has(power_of_two_rings) ? std::bit_floor(size)
                                                : static_cast<uint16_t>(size / 32 * 32);
    };
    rx_size_ = fitting(request_.device.rx_descriptors, nic.rx_desc_lim);
    tx_size_ = fitting(request_.device.tx_descriptors, nic.tx_desc_lim);
    checked(rte_eth_dev_adjust_nb_rx_tx_desc(state_.id, &rx_size_, &tx_size_), "size the rings");
}

void ethdev_port::configure(const rte_eth_dev_info& nic, uint16_t queues) {
    const uint32_t largest_mtu = largest_mtu_of(nic);
    // A bond does not know its members' limit before it is configured.
    if (request_.mtu > largest_mtu && !profile_.has(any_mtu) && !state_.is_bond) {
        throw input_error(fmt::format("mtu: {} carries at most {}", driver_, largest_mtu));
    }
    // Not every NIC allows for the tags of the frames that we bridge.
    const uint32_t mtu = request_.mtu + (request_.bridged && devices_[0].is_pci() ? two_vlan_tags : 0);

    rte_eth_conf conf{};
    conf.rxmode.mtu = std::min(mtu, largest_mtu);
    conf.rxmode.offloads = plan_.receive;
    conf.rxmode.max_lro_pkt_size = plan_.lro() ? std::min<uint32_t>(nic.max_lro_pkt_size, UINT16_MAX) : 0;
    if (plan_.lro() && profile_.has(lro_fills_slots)) {
        constexpr uint32_t least_slots = 256;
        const uint32_t buffers = std::max<uint32_t>(rx_size_ / least_slots, 1);
        conf.rxmode.max_lro_pkt_size = std::min(conf.rxmode.max_lro_pkt_size, buffers * request_.data_room());
    }
    conf.txmode.offloads = plan_.transmit;
    conf.intr_conf.rmv = nic.dev_flags != nullptr && (*nic.dev_flags & RTE_ETH_DEV_INTR_RMV) != 0 ? 1 : 0;

    rte_eth_rss_conf& rss = conf.rx_adv_conf.rss_conf;
    rss.rss_hf = nic.flow_type_rss_offloads & (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP);
    has_rss_ = queues > 1 && rss.rss_hf != 0 && devices_[0].is_pci();
    if (has_rss_) {
        conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
        rss_key_.resize(nic.hash_key_size != 0 || dpdk_release::checks_rss_key_size ? nic.hash_key_size : 40);
        for (size_t i = 0; i < rss_key_.size(); ++i) {
            rss_key_[i] = wire::rss_key_pattern[i % wire::rss_key_pattern.size()];
        }
        rss.rss_key = rss_key_.empty() ? nullptr : rss_key_.data();
        rss.rss_key_len = static_cast<uint8_t>(rss_key_.size());
    } else {
        rss = {};
    }
    checked(rte_eth_dev_configure(state_.id, queues, queues, &conf), "configure");
    // Most drivers take the MTU from the configuration; the others, from this call. A bond makes it for its
    // members when it starts, and they would refuse it before.
    if (conf.rxmode.mtu != RTE_ETHER_MTU && !profile_.has(any_mtu) && !state_.is_bond) {
        const int result = rte_eth_dev_set_mtu(state_.id, static_cast<uint16_t>(conf.rxmode.mtu));
        checked(result == -ENOTSUP ? 0 : result, "set the MTU");
    }
}

void ethdev_port::set_up_queues(const rte_eth_dev_info& nic, uint16_t queues,
                                std::span<const worker_memory> workers) {
    // Otherwise one full ring, of one slow worker, stops all the others of an ixgbe, igb or igc.
    rte_eth_rxconf receiving = nic.default_rxconf;
    receiving.rx_drop_en = queues > 1 ? 1 : receiving.rx_drop_en;
    const int node = rte_eth_dev_socket_id(state_.id);
    const std::vector<packet_socket> sockets = is_af_packet(devices_[0]) && !state_.is_bond
                                                   ? packet_socket::all_on(nic.if_index)
                                                   : std::vector<packet_socket>{};
    for (uint16_t index = 0; index < queues; ++index) {
        const worker_memory& memory = workers[index];
        const auto place = static_cast<unsigned>(memory.numa_node);
        checked(rte_eth_rx_queue_setup(state_.id, index, rx_size_, place, &receiving, memory.pool),
                "set up a receive queue");
        checked(rte_eth_tx_queue_setup(state_.id, index, tx_size_, place, nullptr),
                "set up a transmit queue");
        if (devices_[0].is_pci() && node >= 0 && memory.numa_node >= 0 && node != memory.numa_node) {
            spdlog::warn("port {} is on NUMA node {} and worker {} on node {}, which is slower", name(), node,
                         index, memory.numa_node);
        }
        queue_pair& pair = pairs_.emplace_back();
        pair.index = index;
        pair.shared = size_t{index} + queues < workers.size();
        if (index < sockets.size()) {
            pair.socket = sockets[index];
            pair.ring.emplace(
                pair.socket->descriptor(),
                std::strtoul(devices_[0].argument("framesz").value_or("2048").c_str(), nullptr, 10));
        }
        stall_watches_.emplace_back();
    }
    for (size_t worker = 0; worker < workers.size(); ++worker) {
        queues_.emplace_back(state_, pairs_[worker % queues], worker < queues);
    }
    if (socket() != nullptr && socket()->interface_mtu() < request_.mtu) {
        throw input_error(fmt::format("mtu: the interface's is {}; run `ip link set {} mtu {}`",
                                      socket()->interface_mtu(), *devices_[0].argument("iface"),
                                      request_.mtu));
    }
}

void ethdev_port::set_rss_table(unsigned workers) {
    if (!has_rss_) {
        return;
    }
    const uint16_t size = info_of(state_.id).reta_size;
    std::vector<rte_eth_rss_reta_entry64> table(size / RTE_ETH_RETA_GROUP_SIZE + 1);
    for (uint32_t i = 0; i < size; ++i) {
        rte_eth_rss_reta_entry64& group = table[i / RTE_ETH_RETA_GROUP_SIZE];
        group.mask |= uint64_t{1} << i % RTE_ETH_RETA_GROUP_SIZE;
        group.reta[i % RTE_ETH_RETA_GROUP_SIZE] =
            static_cast<uint16_t>(wire::rss_table_entry(i, workers) % pairs_.size());
    }
    if (size == 0 || rte_eth_dev_rss_reta_update(state_.id, table.data(), size) != 0) {
        spdlog::warn("port {}: the NIC keeps its own RSS table, so workers may hand frames over", name());
    }
}

void ethdev_port::set_address() {
    bool promiscuous = request_.device.promiscuous.value_or(request_.bridged);
    rte_ether_addr address{};
    checked(rte_eth_macaddr_get(state_.id, &address), "read the MAC address");
    mac_ = request_.device.mac.value_or(std::bit_cast<wire::mac_address>(address));
    if (mac_ != std::bit_cast<wire::mac_address>(address)) {
        address = std::bit_cast<rte_ether_addr>(mac_);
        // A kernel interface is only borrowed, so it keeps its own.
        promiscuous |= socket() != nullptr || rte_eth_dev_default_mac_addr_set(state_.id, &address) != 0;
    }
    // Neighbour solicitations come to multicast addresses, and a reload may add more of them.
    if (socket() != nullptr) {
        promiscuous ? socket()->receive_everything() : socket()->receive_all_multicast();
        return;
    }
    // A cloud NIC has neither call, and its network sends it all that is meant for it.
    const int multicast = rte_eth_allmulticast_enable(state_.id);
    if (!promiscuous && multicast == 0) {
        return;
    }
    const int result = rte_eth_promiscuous_enable(state_.id);
    if (result != 0 && devices_[0].is_pci() && (promiscuous || multicast != -ENOTSUP)) {
        spdlog::warn("port {}: no promiscuous mode ({}), so frames for other addresses may be missed{}",
                     name(), rte_strerror(-result), result == -ENOTSUP ? "" : "; a VF must be trusted");
    } else if (promiscuous && profile_.has(virtual_function)) {
        spdlog::warn(
            "port {}: a VF sees the frames of other addresses, and may send them, only after "
            "`ip link set PF vf N trust on spoofchk off`",
            name());
    }
}

void ethdev_port::set_filters(const port_filters& wanted) {
    if (!devices_[0].is_pci() || wanted == filters_) {
        return;
    }
    // Other NICs have really been opened to all groups, and some would close again.
    if (profile_.has(virtual_function) && wanted.groups != filters_.groups) {
        if (const int result = join_groups(state_.id, wanted); result != 0) {
            spdlog::warn("port {}: cannot join IPv6's multicast groups ({}); the VF must be trusted", name(),
                         rte_strerror(-result));
        }
    }
    if (profile_.has(filters_vlans)) {
        if (const int result = change_vlans(state_.id, filters_, wanted); result != 0) {
            spdlog::warn("port {}: the PF refuses a VLAN ({})", name(), rte_strerror(-result));
        }
    }
    filters_ = wanted;
}

// A port that is paused queues frames below the AQM, where nothing marks them.
void ethdev_port::turn_off_flow_control() const {
    for (size_t i = 0; i < devices_.size(); ++i) {
        rte_eth_fc_conf flow{};
        if (!devices_[i].is_pci() || rte_eth_dev_flow_ctrl_get(open_.ids[i], &flow) != 0 ||
            flow.mode == RTE_ETH_FC_NONE) {
            continue;
        }
        flow.mode = RTE_ETH_FC_NONE;
        if (profile_.has(shared_with_kernel)) {
            spdlog::warn(
                "port {}: PAUSE frames can hold traffic below the AQM; run `ethtool -A NAME rx off tx off`",
                name());
        } else if (const int result = rte_eth_dev_flow_ctrl_set(open_.ids[i], &flow); result != 0) {
            spdlog::warn("port {}: cannot turn off PAUSE frames ({}); do so on the switch", name(),
                         rte_strerror(-result));
        } else {
            spdlog::info("port {}: PAUSE frames turned off", name());
        }
    }
}

void ethdev_port::warn_of_unread_queues(uint16_t queues) const {
    for (const device_string& device : devices_) {
        if (const std::string problem = unread_queues_of(device, queues); !problem.empty()) {
            spdlog::warn("port {}: {}", name(), problem);
        }
    }
}

void ethdev_port::expect_to_hold_down() const {
    if (profile_.has(fixed_link)) {
        spdlog::warn("port {}: {} cannot take its link down, so this neighbour will not see the other's loss",
                     name(), driver_);
    } else if (profile_.has(firmware_keeps_link)) {
        spdlog::warn(
            "port {}: this neighbour sees the other's loss only after `mlxconfig set KEEP_ETH_LINK_UP_Px=0`",
            name());
    }
}

void ethdev_port::watch(instant now) {
    constexpr duration unhealthy_after = 2s;
    constexpr duration hung_after = 10s;

    if (profile_.has(needs_timers)) {
        rte_timer_manage();
    }
    duration longest{};
    for (size_t i = 0; i < pairs_.size(); ++i) {
        longest = std::max(longest, stall_watches_[i].update(pairs_[i].sends, pairs_[i].refusals, now));
    }
    if (!link_up()) {
        std::ranges::fill(stall_watches_, stall_watch{});
        longest = {};
    }
    const bool is_stalled = longest >= unhealthy_after;
    if (stalled_.exchange(is_stalled) != is_stalled && link_up()) {
        spdlog::log(is_stalled ? spdlog::level::err : spdlog::level::info, "port {}: {}", name(),
                    is_stalled ? "takes no frames, though its link is up" : "takes frames again");
    }
    // A vdev waits for its peer, which a restart would not help.
    const char* cause = events_->failure();
    if (cause == nullptr && longest >= hung_after && devices_[0].is_pci()) {
        cause = "the device has hung";
    }
    if (cause == nullptr && profile_.has(silent_resets) && link_changes_ >= 2 && link_up()) {
        cause = "the device was reset by its PF, or may have been while the link was down";
    }
    if (cause != nullptr && !std::exchange(failed_, true)) {
        follow_link();
        throw std::runtime_error(fmt::format("port {}: {}; only a restart can open it again", name(), cause));
    }
}

bool ethdev_port::follow_link() {
    rte_eth_link link{};
    bool up = rte_eth_link_get_nowait(state_.id, &link) == 0 && link.link_status == RTE_ETH_LINK_UP;
    if (failed_) {
        up = false;
    } else if (socket() != nullptr) {
        up = socket()->link_up();
    } else if (state_.is_bond) {
        up = distributing_members(state_.id) != 0;
    }
    // A vdev makes its speed up.
    const bool has_speed = up && devices_[0].is_pci() && link.link_speed != RTE_ETH_SPEED_NUM_UNKNOWN;
    speed_ = has_speed ? megabits(link.link_speed) : bit_rate{};
    if (state_.link_up.exchange(up) != up) {
        ++link_changes_;
        spdlog::log(up ? spdlog::level::info : spdlog::level::warn, "port {}: link {}{}", name(),
                    up ? "up" : "down", speed_ ? fmt::format(" at {} Mbit/s", link.link_speed) : "");
    }
    return up;
}

void ethdev_port::switch_link(bool down, std::string_view reason) {
    if (std::exchange(held_down_, down) == down) {
        return;
    }
    try {
        for (size_t i = 0; i < devices_.size(); ++i) {
            if (const std::optional<std::string> interface = kernel_interface_of(devices_[i])) {
                set_interface_up(*interface, !down);
            } else {
                const uint16_t id = open_.ids[i];
                checked(down ? rte_eth_dev_set_link_down(id) : rte_eth_dev_set_link_up(id),
                        "switch the link");
            }
        }
        spdlog::info("port {}: link {}{}", name(), down ? "held down, as " : "released", down ? reason : "");
    } catch (const std::runtime_error& error) {
        spdlog::warn("port {}: cannot follow the other side's link: {}", name(), error.what());
    }
}

std::string ethdev_port::firmware() const {
    std::array<char, 128> version{};
    return rte_eth_dev_fw_version_get(state_.first_member, version.data(), version.size()) == 0
               ? version.data()
               : "";
}

control::port_status ethdev_port::status() {
    // Zeros would look like a restart, and the next reading like a spike.
    if (rte_eth_stats fresh{}; rte_eth_stats_get(state_.id, &fresh) == 0) {
        *last_stats_ = fresh;
    }
    const rte_eth_stats& stats = *last_stats_;
    for (const queue_pair& pair : pairs_) {
        socket_drops_ += pair.socket ? pair.socket->take_drops() : 0;
    }
    counters<nic_counter> counts;
    counts.add(nic_counter::rx_packets, stats.ipackets);
    counts.add(nic_counter::tx_packets, stats.opackets);
    counts.add(nic_counter::rx_bytes, stats.ibytes);
    counts.add(nic_counter::tx_bytes, stats.obytes);
    counts.add(nic_counter::rx_no_buffer, stats.rx_nombuf);
    counts.add(nic_counter::link_changes, link_changes_);
    counts.add(nic_counter::drop_rx_ring_full, stats.imissed + socket_drops_);
    counts.add(nic_counter::drop_rx_error, stats.ierrors);
    counts.add(nic_counter::drop_tx_error, stats.oerrors);
    counts.add(nic_counter::drop_unsendable, state_.unsendable);
    counts.add(nic_counter::drop_link_down, state_.dropped_while_down);

    control::port_status status{.driver = driver_, .mac = mac_, .link_up = link_up(), .speed = speed_};
    counts.append_to(status.counters, "nic");
    status.counters.push_back(
        {"nic", "stalled", "1 while the link is up and the port takes no frames", stalled() ? 1U : 0U, true});
    if (state_.is_bond) {
        status.counters.push_back({"nic", "bond_members", "Members of the bond that carry traffic",
                                   distributing_members(state_.id), true});
    }
    return status;
}

}  // namespace aceline::drivers
