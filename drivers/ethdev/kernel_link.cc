#include "drivers/ethdev/kernel_link.h"

#include <linux/if_tun.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <system_error>

#include "runtime/upgrade/handoff.h"

namespace aceline::drivers {

std::optional<std::string> kernel_interface_of(const device_string& device) {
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
