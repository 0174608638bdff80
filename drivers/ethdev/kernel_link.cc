#include "drivers/ethdev/kernel_link.h"

#include <fmt/core.h>
#include <linux/ethtool.h>
#include <linux/if_tun.h>
#include <linux/sockios.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <system_error>

#include "config/appliance.h"
#include "runtime/upgrade/handoff.h"

namespace aceline::drivers {
namespace {

// All zeros if there is no answer.
template <class Reply>
Reply ask_ethtool(const std::string& interface, uint32_t command) {
    Reply reply{.cmd = command};
    ifreq request{};
    interface.copy(request.ifr_name, IFNAMSIZ - 1);
    request.ifr_data = reinterpret_cast<char*>(&reply);
    const int any = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    const bool answered = ioctl(any, SIOCETHTOOL, &request) == 0;
    close(any);
    return answered ? reply : Reply{};
}

}  // namespace

std::optional<std::string> kernel_interface_of(const device_string& device) {
    if (auto interface = config::device_settings{device.name()}.kernel_interface()) {
        return interface;
    }
    const bool borrows =
        device.name().starts_with("net_af_packet") || device.name().starts_with("net_af_xdp");
    return borrows ? device.argument("iface") : std::nullopt;
}

bool set_interface_up(const std::string& name, bool up) {
    ifreq request{};
    name.copy(request.ifr_name, IFNAMSIZ - 1);
    // Any socket takes these requests.
    const int any = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
    int result = ioctl(any, SIOCGIFFLAGS, &request);
    const bool differs = result == 0 && ((request.ifr_flags & IFF_UP) != 0) != up;
    if (differs) {
        request.ifr_flags = static_cast<short>(request.ifr_flags ^ IFF_UP);
        result = ioctl(any, SIOCSIFFLAGS, &request);
    }
    const int error = errno;
    close(any);
    if (result != 0) {
        throw std::system_error(error, std::generic_category(), name);
    }
    return differs;
}

std::string unread_queues_of(const device_string& device, unsigned read) {
    const std::string interface = device.argument("iface").value_or("");
    if (!device.name().starts_with("net_af_xdp")) {
        return "";
    }
    const auto channels = ask_ethtool<ethtool_channels>(interface, ETHTOOL_GCHANNELS);
    const unsigned queues = channels.rx_count + channels.combined_count;
    if (queues <= read) {
        return "";
    }
    return fmt::format(
        "{0} has {1} receive queues, and frames on all but {2} go to the kernel; run "
        "`ethtool -L {0} {3} {2}`, or raise queue_count and the workers",
        interface, queues, read, channels.combined_count != 0 ? "combined" : "rx");
}

bool obeys_pause(const std::string& interface) {
    return ask_ethtool<ethtool_pauseparam>(interface, ETHTOOL_GPAUSEPARAM).rx_pause != 0;
}

bool merges_frames(const std::string& interface) {
    return ask_ethtool<ethtool_value>(interface, ETHTOOL_GGRO).data != 0;
}

std::vector<int> keep_taps_alive() {
    std::vector<int> copies;
    for (const int number : runtime::open_descriptors()) {
        std::error_code gone;
        ifreq request{};
        if (std::filesystem::read_symlink("/proc/self/fd/" + std::to_string(number), gone) ==
                "/dev/net/tun" &&
            ioctl(number, TUNGETIFF, &request) == 0 && (request.ifr_flags & IFF_DETACH_QUEUE) != 0) {
            copies.push_back(number);
        }
    }
    std::ranges::transform(copies, copies.begin(), dup);
    return copies;
}

}  // namespace aceline::drivers
