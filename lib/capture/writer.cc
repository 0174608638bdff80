#include "capture/writer.h"

#include <cerrno>
#include <cstdio>
#include <memory>
#include <system_error>

#include "base/error.h"

namespace aceline::capture {
namespace {

constexpr uint16_t linktype_ethernet = 1;

// Both formats take the writer's byte order, which their magic numbers reveal.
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

void append_pcapng_header(const std::vector<std::string>& interfaces, uint32_t snap_length,
                          std::string& stream) {
    constexpr uint32_t section_header = 0x0a0d0d0a;
    constexpr uint32_t byte_order_magic = 0x1a2b3c4d;
    constexpr int64_t unknown_length = -1;
    constexpr uint16_t shb_userappl = 4;
    std::string body;
    put(body, byte_order_magic, uint16_t{1}, uint16_t{0}, unknown_length);
    put_option(body, shb_userappl, "aceline " ACELINE_VERSION);
    put_block(stream, section_header, body);

    constexpr uint32_t interface_description = 1;
    constexpr uint16_t if_name = 2;
    constexpr uint16_t if_tsresol = 9;
    for (const std::string& name : interfaces) {
        body.clear();
        put(body, linktype_ethernet, uint16_t{0}, snap_length);
        put_option(body, if_name, name);
        put_option(body, if_tsresol, "\x09");
        put_block(stream, interface_description, body);
    }
}

void append_pcapng_frame(const frame& captured, std::string& stream) {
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

void append_pcap_header(uint32_t snap_length, std::string& stream) {
    constexpr uint32_t nanosecond_magic = 0xa1b23c4d;
    constexpr uint64_t reserved = 0;
    put(stream, nanosecond_magic, uint16_t{2}, uint16_t{4}, reserved, snap_length,
        uint32_t{linktype_ethernet});
}

void append_pcap_frame(const frame& captured, std::string& stream) {
    put(stream, static_cast<uint32_t>(captured.since_epoch / 1s),
        static_cast<uint32_t>((captured.since_epoch % 1s).count()),
        static_cast<uint32_t>(captured.bytes.size()), captured.length);
    stream += captured.bytes;
}

writer::sink file_sink(const std::string& path) {
    FILE* opened = path == "-" ? stdout : std::fopen(path.c_str(), "we");
    if (opened == nullptr) {
        throw input_error("cannot write " + path + ": " + std::generic_category().message(errno));
    }
    const std::shared_ptr<FILE> file(opened,
                                     [](FILE* done) { return done == stdout ? 0 : std::fclose(done); });
    return [file, path](std::string_view bytes) {
        if (std::fwrite(bytes.data(), 1, bytes.size(), file.get()) != bytes.size() ||
            std::fflush(file.get()) != 0) {
            throw std::system_error(errno, std::generic_category(), "cannot write " + path);
        }
    };
}

}  // namespace

writer::writer(layout wanted, sink output) : layout_(std::move(wanted)), output_(std::move(output)) {
    if (layout_.format == file_format::pcap) {
        append_pcap_header(layout_.snap_length, buffer_);
    } else {
        append_pcapng_header(layout_.interfaces, layout_.snap_length, buffer_);
    }
}

writer::writer(const std::string& path) : writer({}, file_sink(path)) {}

void writer::write(const frame& captured) {
    constexpr size_t bytes_per_write = 256 << 10;
    frame kept = captured;
    kept.bytes = kept.bytes.substr(0, layout_.snap_length);
    if (layout_.format == file_format::pcap) {
        append_pcap_frame(kept, buffer_);
    } else {
        append_pcapng_frame(kept, buffer_);
    }
    if (buffer_.size() >= bytes_per_write) {
        flush();
    }
}

void writer::write(instant when, wire::bytes whole) {
    write({.since_epoch = when.time_since_epoch(),
           .length = static_cast<uint32_t>(whole.size()),
           .bytes = {reinterpret_cast<const char*>(whole.data()), whole.size()}});
}

void writer::flush() {
    if (!buffer_.empty()) {
        output_(buffer_);
        buffer_.clear();
    }
}

}  // namespace aceline::capture
