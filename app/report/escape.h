#pragma once

#include <string>
#include <string_view>

namespace aceline::report {

// For HTML and XML, as text or inside a quoted attribute.
inline std::string escaped(std::string_view text) {
    std::string safe;
    for (const char letter : text) {
        if (std::string_view("&<>\"'").find(letter) != std::string_view::npos) {
            safe += "&#" + std::to_string(int{letter}) + ';';
        } else if (static_cast<unsigned char>(letter) < ' ' && letter != '\n' && letter != '\t') {
            safe += "&#xfffd;";  // XML has no way to write a control character
        } else {
            safe += letter;
        }
    }
    return safe;
}

}  // namespace aceline::report
