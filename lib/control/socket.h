#pragma once

#include <string>
#include <string_view>
#include <utility>

#include "wire/address.h"

namespace aceline::control {

// Owns a file descriptor.
class descriptor {
public:
    explicit descriptor(int number = -1) : number_(number) {}
    descriptor(descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
    descriptor& operator=(descriptor&& other) noexcept {
        std::swap(number_, other.number_);
        return *this;
    }
    ~descriptor();

    int get() const { return number_; }
    explicit operator bool() const { return number_ >= 0; }

private:
    int number_;
};

// Each throws with the cause and what to do about it.
// The socket is for its owner only. It replaces one that a crash left behind, and never one that is in use.
descriptor listen_at(const std::string& path);
descriptor listen_at(const wire::endpoint& where);
descriptor connect_to(const std::string& path);

// False if the other end has gone, or the socket's timeout has passed.
bool send_all(const descriptor& socket, std::string_view bytes);
// Returns the bytes that were not written. A full pipe that does not block gets a second to make room.
std::string_view write_all(const descriptor& file, std::string_view bytes);
void set_timeouts(const descriptor& socket, int seconds);
std::string last_error();

}  // namespace aceline::control
