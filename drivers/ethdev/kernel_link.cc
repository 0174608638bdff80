#include "drivers/ethdev/kernel_link.h"

#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include <system_error>

namespace aceline::drivers {

std::optional<std::string> kernel_interface_of(const device_string& device) {
    const bool borrows = device.name().starts_with("net_af_packet") || device.name().starts_with("net_af_xdp");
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

}  // namespace aceline::drivers
