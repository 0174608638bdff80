#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace aceline::drivers {

// A device as DPDK writes it: a PCI address or a vdev's name, then any ",key=value".
class device_string {
public:
    explicit device_string(std::string_view text);

    // A PCI address comes with its domain, in lower case.
    const std::string& name() const { return name_; }
    std::string text() const { return name_ + arguments_; }
    bool is_pci() const { return is_pci_; }

    std::optional<std::string> argument(std::string_view key) const;
    // Keeps a value that is already there.
    void add_default(std::string_view key, size_t value);

private:
    std::string name_;
    std::string arguments_;  // each with its comma
    bool is_pci_ = false;
};

}  // namespace aceline::drivers
