#include "drivers/ethdev/packet_socket.h"

#include <linux/if_packet.h>
#include <net/if.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <filesystem>
#include <system_error>
#include <utility>

namespace aceline::drivers {
namespace {

// All zeros if the interface has gone.
ifreq ask_interface(int descriptor, unsigned index, unsigned long question) {
    ifreq request{};
    request.ifr_ifindex = static_cast<int>(index);
    const bool answered =
        ioctl(descriptor, SIOCGIFNAME, &request) == 0 && ioctl(descriptor, question, &request) == 0;
    return answered ? request : ifreq{};
}

}  // namespace

std::vector<packet_socket> packet_socket::all_on(unsigned interface_index) {
    std::vector<packet_socket> found;
    // Descriptors are listed in ascending order, which is the order in which the driver opened them.
    for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
        const int descriptor = std::stoi(entry.path().filename());
        sockaddr_ll address{};
        socklen_t size = sizeof address;
        if (getsockname(descriptor, reinterpret_cast<sockaddr*>(&address), &size) == 0 &&
            address.sll_family == AF_PACKET && address.sll_ifindex == static_cast<int>(interface_index)) {
            found.push_back({descriptor, interface_index});
        }
    }
    return found;
}

bool packet_socket::flush() const {
    // Only a call that finds nothing to send returns zero.
    const auto send_ring = [&] { return send(descriptor_, nullptr, 0, MSG_DONTWAIT); };
    const ssize_t sent = send_ring();
    return sent == 0 || (sent > 0 && send_ring() == 0);
}

uint32_t packet_socket::take_drops() const {
    tpacket_stats counts{};
    socklen_t size = sizeof counts;
    return getsockopt(descriptor_, SOL_PACKET, PACKET_STATISTICS, &counts, &size) == 0 ? counts.tp_drops : 0;
}

void packet_socket::receive_all_multicast() const {
    join(PACKET_MR_ALLMULTI);
}

void packet_socket::receive_everything() const {
    join(PACKET_MR_PROMISC);
}

void packet_socket::join(uint16_t membership) const {
    const packet_mreq request{.mr_ifindex = static_cast<int>(interface_index_), .mr_type = membership};
    if (setsockopt(descriptor_, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &request, sizeof request) != 0) {
        throw std::system_error(errno, std::generic_category(), "cannot widen the interface's filter");
    }
}

uint16_t packet_socket::interface_mtu() const {
    return static_cast<uint16_t>(
        std::min(ask_interface(descriptor_, interface_index_, SIOCGIFMTU).ifr_mtu, 65535));
}

bool packet_socket::link_up() const {
    return (ask_interface(descriptor_, interface_index_, SIOCGIFFLAGS).ifr_flags & IFF_RUNNING) != 0;
}

}  // namespace aceline::drivers

// The driver asks the kernel to reassemble IPv4 fragments, which makes frames that no port can send on. A
// socket can never leave that mode, so the request is amended on its way, by standing in for libc.
// The driver also names the queues' fan-out group by the process id. During an upgrade the old program's
// group has that name, and would take half of the frames, so the kernel is asked for a name of its own.
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name)
extern "C" int setsockopt(int descriptor, int level, int name, const void* value, socklen_t size) noexcept {
    const auto call = [&](const void* given) {
        return static_cast<int>(syscall(SYS_setsockopt, descriptor, level, name, given, size));
    };
    if (level != SOL_PACKET || name != PACKET_FANOUT || size != sizeof(uint32_t)) {
        return call(value);
    }
    // The driver opens all sockets of one interface in a row.
    static uint32_t last_asked = 0;
    static uint32_t last_given = 0;
    const uint32_t asked = *static_cast<const uint32_t*>(value);
    const uint32_t mode = (asked >> 16 & ~uint32_t{PACKET_FANOUT_FLAG_DEFRAG}) << 16;
    if (std::exchange(last_asked, asked) == asked) {
        const uint32_t same_group = mode | (last_given & UINT16_MAX);
        return call(&same_group);
    }
    const uint32_t new_group = mode | uint32_t{PACKET_FANOUT_FLAG_UNIQUEID} << 16;
    return call(&new_group) != 0 ? -1 : getsockopt(descriptor, level, name, &last_given, &size);
}
