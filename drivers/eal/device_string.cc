#include "drivers/eal/device_string.h"

#include <rte_pci.h>

#include <array>

namespace aceline::drivers {

device_string::device_string(std::string_view text)
    : name_(text.substr(0, text.find(','))), arguments_(text.substr(name_.size())) {
    rte_pci_addr address{};
    is_pci_ = rte_pci_addr_parse(name_.c_str(), &address) == 0;
    if (is_pci_) {
        std::array<char, PCI_PRI_STR_SIZE> canonical{};
        rte_pci_device_name(&address, canonical.data(), canonical.size());
        name_ = canonical.data();
    }
}

std::optional<std::string> device_string::argument(std::string_view key) const {
    const std::string lead = "," + std::string(key) + "=";
    const size_t found = arguments_.find(lead);
    if (found == std::string::npos) {
        return std::nullopt;
    }
    const size_t start = found + lead.size();
    return arguments_.substr(start, arguments_.find(',', start) - start);
}

void device_string::add_default(std::string_view key, size_t value) {
    if (!argument(key)) {
        arguments_ += "," + std::string(key) + "=" + std::to_string(value);
    }
}

}  // namespace aceline::drivers
