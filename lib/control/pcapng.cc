#include "control/pcapng.h"

namespace aceline::control::pcapng {
namespace {

// In our own byte order, which the section header makes known.
template <class... Number>
void put(std::string& out, Number... numbers) {
    (out.append(reinterpret_cast<const char*>(&numbers), sizeof numbers), ...);
}

void put_padded(std::string& out, std::string_view bytes) {
    out.append(bytes).append(-bytes.size() % 4, '\0');
}

void put_option(std::string& out, uint16_t code, std::string_view value) {
    put(out, code, static_cast<uint16_t>(value.size()));
    put_padded(out, value);
}

void put_block(std::string& stream, uint32_t type, std::string_view body) {
    constexpr uint32_t end_of_options = 0;
    const auto length = static_cast<uint32_t>(body.size() + 4 * sizeof(uint32_t));
    put(stream, type, length);
    stream += body;
    put(stream, end_of_options, length);
}

}  // namespace

void append_header(const std::vector<std::string>& interfaces, uint32_t snap_length, std::string& stream) {
    constexpr uint32_t section_header = 0x0a0d0d0a;
    constexpr uint32_t byte_order_magic = 0x1a2b3c4d;
    constexpr int64_t unknown_length = -1;
    constexpr uint16_t shb_userappl = 4;
    std::string body;
    put(body, byte_order_magic, uint16_t{1}, uint16_t{0}, unknown_length);
    put_option(body, shb_userappl, "aceline " ACELINE_VERSION);
    put_block(stream, section_header, body);

    constexpr uint32_t interface_description = 1;
    constexpr uint16_t ethernet = 1;
    constexpr uint16_t if_name = 2;
    constexpr uint16_t if_tsresol = 9;
    for (const std::string& name : interfaces) {
        body.clear();
        put(body, ethernet, uint16_t{0}, snap_length);
        put_option(body, if_name, name);
        put_option(body, if_tsresol, "\x09");
        put_block(stream, interface_description, body);
    }
}

void append_frame(const frame& captured, std::string& stream) {
    constexpr uint32_t enhanced_packet = 6;
    constexpr uint16_t epb_flags = 2;
    constexpr uint32_t inbound = 1;
    constexpr uint32_t outbound = 2;
    const auto time = static_cast<uint64_t>(captured.since_epoch.count());
    std::string body;
    put(body, captured.interface, static_cast<uint32_t>(time >> 32), static_cast<uint32_t>(time),
        static_cast<uint32_t>(captured.bytes.size()), captured.length);
    put_padded(body, captured.bytes);
    put(body, epb_flags, uint16_t{sizeof(uint32_t)}, captured.outgoing ? outbound : inbound);
    put_block(stream, enhanced_packet, body);
}

}  // namespace aceline::control::pcapng
