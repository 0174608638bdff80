#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace aceline::analyze {

// A violation is something that no conforming hosts and path could have shown. A warning harms ECN, but has
// an innocent explanation that the capture cannot rule out.
enum class severity : uint8_t { warning, violation };

struct rule {
    std::string_view name;
    std::string_view reference;
};

namespace rules {
inline constexpr rule handshake_reserved{"handshake-reserved", "RFC 9768 3.1.3"};
inline constexpr rule handshake_reflected{"handshake-reflected", "RFC 9768 3.1.2"};
inline constexpr rule handshake_unrequested{"handshake-unrequested", "RFC 9768 3.1.1"};
inline constexpr rule handshake_mixed{"handshake-mixed", "RFC 9768 3.1.5"};
inline constexpr rule handshake_mangled{"handshake-mangled", "RFC 9768 3.1.5"};
inline constexpr rule ecn_bleached{"ecn-bleached", "RFC 9768 3.2.2.3"};
inline constexpr rule ecn_changed{"ecn-changed", "RFC 9768 3.2.2.3"};
inline constexpr rule ect_without_ecn{"ect-without-ecn", "RFC 9768 3.1.5"};
inline constexpr rule ect_missing{"ect-missing", "RFC 9768 3.1.5"};
inline constexpr rule ect_remarked{"ect-remarked", "RFC 3168 18.1"};
inline constexpr rule ect1_without_accecn{"ect1-without-accecn", "RFC 9331 4.2"};
inline constexpr rule ce_continuous{"ce-continuous", "RFC 9768 3.2.2.3"};
inline constexpr rule ce_unreported{"ce-unreported", "RFC 9768 3.2, RFC 3168 6.1.3"};
inline constexpr rule ece_unanswered{"ece-unanswered", "RFC 3168 6.1.2"};
inline constexpr rule ace_zeroed{"ace-zeroed", "RFC 9768 3.2.2.1, 3.3.2"};
inline constexpr rule ace_changed_by_tso{"ace-changed-by-tso", "RFC 9768 3.3.4"};
inline constexpr rule ace_wrap{"ace-wrap", "RFC 9768 3.2.2.5"};
inline constexpr rule ace_inconsistent{"ace-inconsistent", "RFC 9768 3.2.3.2.5"};
inline constexpr rule option_on_syn{"option-on-syn", "RFC 9768 3.2.3.2.1"};
inline constexpr rule option_stripped{"option-stripped", "RFC 9768 3.2.3.2.3"};
inline constexpr rule option_zeroed{"option-zeroed", "RFC 9768 3.2.3.2.4"};
inline constexpr rule option_blocked{"option-blocked", "RFC 9768 3.2.3.2.2"};
inline constexpr rule ae_blocked{"ae-blocked", "RFC 9768 3.1.4"};
inline constexpr rule ect_blocked{"ect-blocked", "ECN++ 3.2"};
inline constexpr rule acks_blocked{"acks-blocked", "RFC 9768 3.2.3.2.2"};
inline constexpr rule tunnel_ecn{"tunnel-ecn", "RFC 6040 4.2"};
}  // namespace rules

// The frames that speak for one suspicion.
struct evidence {
    uint64_t first_frame = 0;
    uint64_t count = 0;

    explicit operator bool() const { return count != 0; }
    void note(uint64_t frame) {
        if (count++ == 0) {
            first_frame = frame;
        }
    }
    // For a suspicion that later frames can dispel.
    void update(bool holds, uint64_t frame) {
        if (holds) {
            note(frame);
        } else {
            *this = {};
        }
    }
};

struct finding {
    analyze::rule rule;
    analyze::severity severity = severity::warning;
    evidence frames;
    std::string message;
};

// The names of a half-connection's ends, for messages.
struct roles {
    std::string_view sender;
    std::string_view receiver;
};
inline constexpr roles client_to_server{"client", "server"};
inline constexpr roles server_to_client{"server", "client"};

}  // namespace aceline::analyze
