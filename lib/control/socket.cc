#include "control/socket.h"

#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <filesystem>

#include "base/error.h"

namespace aceline::control {
namespace {

template <class Address>
int apply(int (*call)(int, const sockaddr*, socklen_t), const descriptor& socket, const Address& address) {
    return call(socket.get(), reinterpret_cast<const sockaddr*>(&address), sizeof address);
}

sockaddr_un unix_address(const std::string& path) {
    sockaddr_un address{.sun_family = AF_UNIX};
    if (path.empty() || path.size() >= sizeof address.sun_path) {
        throw input_error("the path of a socket has 1 to 107 characters: '" + path + "'");
    }
    path.copy(address.sun_path, path.size());
    return address;
}

void remove_stale_socket(const std::string& path) {
    struct stat found{};
    if (lstat(path.c_str(), &found) != 0) {
        return;
    }
    if (!S_ISSOCK(found.st_mode)) {
        throw input_error("control.socket: " + path + " exists and is not a socket");
    }
    const descriptor probe(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    if (apply(connect, probe, unix_address(path)) == 0 || errno != ECONNREFUSED) {
        throw std::runtime_error(
            "the control socket " + path +
            " belongs to another appliance; stop it, or set control.socket to another path");
    }
    unlink(path.c_str());
}

}  // namespace

descriptor::~descriptor() {
    if (number_ >= 0) {
        close(number_);
    }
}

descriptor listen_at(const std::string& path) {
    std::error_code no_folder;
    if (const std::filesystem::path folder = std::filesystem::path(path).parent_path(); !folder.empty()) {
        std::filesystem::create_directories(folder, no_folder);
    }
    remove_stale_socket(path);
    descriptor listener(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    // Linux gives the file the mode of the socket, so it is never open to others, not even for a moment.
    if (no_folder || fchmod(listener.get(), S_IRUSR | S_IWUSR) != 0 ||
        apply(bind, listener, unix_address(path)) != 0 || listen(listener.get(), SOMAXCONN) != 0) {
        throw std::runtime_error("cannot make the control socket " + path + ": " +
                                 (no_folder ? no_folder.message() : last_error()) +
                                 "; set control.socket to a path that this user may write");
    }
    return listener;
}

descriptor listen_at(const wire::endpoint& where) {
    const bool v4 = where.address.is_v4();
    sockaddr_in address4{.sin_family = AF_INET, .sin_port = htons(where.port)};
    sockaddr_in6 address6{.sin6_family = AF_INET6, .sin6_port = htons(where.port)};
    where.address.store_v4(reinterpret_cast<uint8_t*>(&address4.sin_addr));
    where.address.store_v6(address6.sin6_addr.s6_addr);
    descriptor listener(socket(v4 ? AF_INET : AF_INET6, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0));
    const int on = 1;
    if (!listener || setsockopt(listener.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
        (v4 ? apply(bind, listener, address4) : apply(bind, listener, address6)) != 0 ||
        listen(listener.get(), SOMAXCONN) != 0) {
        const std::string cause = last_error();
        throw std::runtime_error("control.metrics: cannot listen on " + to_string(where) + ": " + cause +
                                 "; it takes a free port on an address of the host, not of a DPDK port");
    }
    return listener;
}

descriptor connect_to(const std::string& path) {
    descriptor connection(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    if (apply(connect, connection, unix_address(path)) != 0) {
        const char* advice = errno == EACCES ? "run this as the appliance's user, or as root"
                                             : "is it running, and is --socket its control.socket?";
        throw std::runtime_error("cannot reach the appliance at " + path + ": " + last_error() + "; " +
                                 advice);
    }
    return connection;
}

bool send_all(const descriptor& socket, std::string_view bytes) {
    while (!bytes.empty()) {
        const ssize_t sent = send(socket.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR) {
            return false;
        }
        bytes.remove_prefix(std::max<ssize_t>(sent, 0));
    }
    return true;
}

std::string_view write_all(const descriptor& file, std::string_view bytes) {
    pollfd room{.fd = file.get(), .events = POLLOUT};
    while (!bytes.empty()) {
        const ssize_t written = write(file.get(), bytes.data(), bytes.size());
        if (written < 0 && (errno != EAGAIN || poll(&room, 1, 1000) <= 0)) {
            break;
        }
        bytes.remove_prefix(std::max<ssize_t>(written, 0));
    }
    return bytes;
}

void set_timeouts(const descriptor& socket, int seconds) {
    const timeval limit{.tv_sec = seconds};
    setsockopt(socket.get(), SOL_SOCKET, SO_SNDTIMEO, &limit, sizeof limit);
    setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit);
}

std::string last_error() {
    return std::generic_category().message(errno);
}

}  // namespace aceline::control
