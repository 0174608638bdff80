#include "drivers/ethdev/offload_plan.h"

#include <fmt/core.h>
#include <rte_ethdev.h>

#include <algorithm>

#include "base/error.h"

namespace aceline::drivers {
namespace {

using config::choice;

class planner {
public:
    planner(const rte_eth_dev_info& nic, const nic_profile& profile, const config::offload_settings& wanted,
            offload_situation situation)
        : nic_(nic), profile_(profile), wanted_(wanted), situation_(situation) {}

    offload_plan plan() {
        plan_.usable.super_segments = wanted_.software;
        plan_.usable.coalesce = wanted_.software;
        if (enable_transmit(RTE_ETH_TX_OFFLOAD_MULTI_SEGS) || profile_.has(sends_chains)) {
            plan_.usable.max_buffers =
                std::min({longest_chain(), profile_.max_buffers, profile_.max_buffers_per_segment,
                          reported(nic_.tx_desc_lim.nb_mtu_seg_max)});
        }
        if (profile_.has(filters_vlans)) {
            plan_.receive |= nic_.rx_offload_capa & RTE_ETH_RX_OFFLOAD_VLAN_FILTER;
        }
        const std::string checksums = plan_checksums();
        const std::string tso = plan_tso();
        const std::string lro = plan_lro();
        plan_.summary = fmt::format("checksums {}; TSO {}; LRO {}", checksums, tso, lro);
        return plan_;
    }

private:
    // Some drivers leave a limit at zero.
    static uint16_t reported(uint16_t limit) { return limit == 0 ? UINT16_MAX : limit; }

    // Intel's drivers cannot reclaim the last 31 descriptors until more is sent, so a chain that needs most
    // of the ring would wait for ever.
    uint16_t longest_chain() const {
        return std::min<uint16_t>(situation_.tx_descriptors / 4,
                                  profile_.has(unreported_limit) ? profile_.max_buffers : UINT16_MAX);
    }

    bool enable_transmit(uint64_t offload) {
        plan_.transmit |= nic_.tx_offload_capa & offload;
        return (plan_.transmit & offload) != 0;
    }

    bool offered(uint64_t offers, uint64_t offload) const {
        return (offers & offload) != 0 && !profile_.has(offloads_in_software);
    }

    // Why the offload is not used, or empty if it may be.
    std::string obstacle(std::string_view key, choice wish, bool available) const {
        if (wish == choice::on && !available) {
            throw input_error(
                fmt::format("offload.{}: {} cannot do it; use auto or off", key, nic_.driver_name));
        }
        return wish == choice::off ? "off (as configured)" : available ? "" : "off (the driver has none)";
    }

    std::string plan_checksums() {
        const bool available = offered(nic_.tx_offload_capa, RTE_ETH_TX_OFFLOAD_TCP_CKSUM);
        if (!obstacle("checksum", wanted_.checksum, available).empty()) {
            return "in software";
        }
        plan_.usable.tcp_checksum = enable_transmit(RTE_ETH_TX_OFFLOAD_TCP_CKSUM);
        plan_.usable.ipv4_checksum = enable_transmit(RTE_ETH_TX_OFFLOAD_IPV4_CKSUM);
        if (!(situation_.bridged && profile_.has(partial_checksums))) {
            plan_.receive |= nic_.rx_offload_capa & RTE_ETH_RX_OFFLOAD_CHECKSUM;
        }
        return profile_.has(checksums_ipv4_only) ? "by the NIC for IPv4" : "by the NIC";
    }

    std::string plan_tso() {
        const bool hidden = profile_.has(tso_by_argument) && situation_.tso_argument;
        const bool available = plan_.usable.max_buffers > 1 &&
                               (hidden || offered(nic_.tx_offload_capa, RTE_ETH_TX_OFFLOAD_TCP_TSO));
        if (std::string reason = obstacle("tso", wanted_.tso, available); !reason.empty()) {
            return reason;
        }
        if (wanted_.tso == choice::automatic && wanted_.checksum == choice::off) {
            return "off (it needs the NIC's checksums)";
        }
        enable_transmit(RTE_ETH_TX_OFFLOAD_TCP_TSO | RTE_ETH_TX_OFFLOAD_TCP_CKSUM |
                        RTE_ETH_TX_OFFLOAD_IPV4_CKSUM);
        offload::tso_limits& tso = plan_.usable.tso;
        tso.ipv4 = true;
        tso.ipv6 = !profile_.has(tso_ipv4_only);
        tso.keeps_cwr = wanted_.tso_keeps_cwr.value_or(profile_.tso_keeps_cwr == verdict::yes);
        tso.max_buffers = std::min({wanted_.tso_max_buffers.value_or(profile_.max_buffers),
                                    reported(nic_.tx_desc_lim.nb_seg_max), longest_chain()});
        tso.max_buffers_per_segment = std::min(plan_.usable.max_buffers, tso.max_buffers);
        tso.min_mss = profile_.min_mss;
        tso.may_deliver_uncut = profile_.has(partial_checksums);
        return fmt::format("{} ({})", tso.keeps_cwr ? "always" : "while CWR is clear",
                           why(wanted_.tso_keeps_cwr, profile_.tso_keeps_cwr, "keeps CWR"));
    }

    std::string plan_lro() {
        const bool available = offered(nic_.rx_offload_capa, RTE_ETH_RX_OFFLOAD_TCP_LRO);
        if (std::string reason = obstacle("lro", wanted_.lro, available); !reason.empty()) {
            return reason;
        }
        const bool safe = wanted_.lro_respects_ecn.value_or(profile_.lro_respects_ecn == verdict::yes);
        const std::string reason = why(wanted_.lro_respects_ecn, profile_.lro_respects_ecn, "respects ECN");
        if (wanted_.lro == choice::automatic && (!safe || situation_.bridged)) {
            return fmt::format("off ({})", safe ? "the port bridges" : reason);
        }
        plan_.receive |= nic_.rx_offload_capa & (RTE_ETH_RX_OFFLOAD_TCP_LRO | RTE_ETH_RX_OFFLOAD_CHECKSUM |
                                                 RTE_ETH_RX_OFFLOAD_SCATTER);
        if (!safe) {
            plan_.warnings.emplace_back(
                "LRO may merge marked with unmarked packets, and so lose or invent marks and ACE values; "
                "`aceline probe` tells");
        }
        if (profile_.lro == lro_report::nothing) {
            plan_.warnings.emplace_back(
                "the driver does not say how many segments LRO merged: CE packets are counted as if each "
                "filled the MTU");
        }
        return fmt::format("on ({})", reason);
    }

    std::string why(std::optional<bool> configured, verdict known, std::string_view claim) const {
        if (configured) {
            return "as configured";
        }
        if (known == verdict::unknown) {
            return fmt::format("it is unknown whether it {}", claim);
        }
        return std::string(profile_.evidence);
    }

    const rte_eth_dev_info& nic_;
    const nic_profile& profile_;
    const config::offload_settings& wanted_;
    offload_situation situation_;
    offload_plan plan_;
};

}  // namespace

bool offload_plan::lro() const {
    return (receive & RTE_ETH_RX_OFFLOAD_TCP_LRO) != 0;
}

offload_plan plan_offloads(const rte_eth_dev_info& nic, const nic_profile& profile,
                           const config::offload_settings& wanted, offload_situation situation) {
    return planner(nic, profile, wanted, situation).plan();
}

}  // namespace aceline::drivers
