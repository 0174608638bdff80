#include "config/text.h"

#include <iconv.h>

#include <algorithm>
#include <cerrno>
#include <cstdio>
#include <memory>
#include <system_error>

#include "base/error.h"
#include "config/mistakes.h"

namespace aceline::config {
namespace {

using namespace std::string_view_literals;

// Keeps what it can convert, and returns whether that was everything.
bool convert(std::string bytes, const char* from, const char* to, std::string& converted) {
    iconv_t converter = iconv_open(to, from);
    if (reinterpret_cast<intptr_t>(converter) == -1) {
        throw std::system_error(errno, std::generic_category(), std::string("cannot read ") + from);
    }
    converted.resize(4 * bytes.size());
    char* in = bytes.data();
    char* out = converted.data();
    size_t in_left = bytes.size();
    size_t out_left = converted.size();
    iconv(converter, &in, &in_left, &out, &out_left);
    iconv_close(converter);
    converted.resize(converted.size() - out_left);
    return in_left == 0;
}

int last_line_of(std::string_view text) {
    return 1 + static_cast<int>(std::ranges::count(text, '\n'));
}

}  // namespace

// YAML 1.2 section 5.2: a byte-order mark, or else the zeros around a first character in ASCII.
const char* wide_encoding_of(std::string_view bytes) {
    const auto zeros_at = [&](size_t at, size_t count) {
        return bytes.size() >= at + count && bytes.substr(at, count) == "\0\0\0"sv.substr(0, count);
    };
    if (bytes.starts_with("\0\0\xfe\xff"sv) || zeros_at(0, 3)) {
        return "UTF-32BE";
    }
    if (bytes.starts_with("\xff\xfe\0\0"sv) || zeros_at(1, 3)) {
        return "UTF-32LE";
    }
    if (bytes.starts_with("\xfe\xff") || zeros_at(0, 1)) {
        return "UTF-16BE";
    }
    return bytes.starts_with("\xff\xfe") || zeros_at(1, 1) ? "UTF-16LE" : nullptr;
}

std::string read_file(const std::string& file) {
    const auto close = [](FILE* open) { std::fclose(open); };
    const std::unique_ptr<FILE, decltype(close)> stream(std::fopen(file.c_str(), "rbe"));
    std::string bytes(max_file_bytes + 1, '\0');
    if (stream) {
        bytes.resize(std::fread(bytes.data(), 1, bytes.size(), stream.get()));
    }
    if (!stream || std::ferror(stream.get()) != 0) {
        throw input_error(file + ": cannot be read: " + std::generic_category().message(errno));
    }
    if (bytes.size() > max_file_bytes) {
        throw input_error(file +
                          ": is larger than the limit of 1 MiB; a long list of subscribers belongs in a CSV "
                          "file, which `subscribers.circuits` names");
    }
    return bytes;
}

std::string decode_text(std::string_view bytes, mistakes& found) {
    std::string narrow;
    if (const char* encoding = wide_encoding_of(bytes)) {
        if (!convert(std::string(bytes), encoding, "UTF-8", narrow)) {
            found.give_up(last_line_of(narrow),
                          std::string("is not valid ") + encoding + "; save it as UTF-8");
        }
        bytes = narrow;
    }
    constexpr std::string_view byte_order_mark = "\xef\xbb\xbf";
    if (bytes.ends_with('\x1a')) {  // the end-of-file mark of DOS
        bytes.remove_suffix(1);
    }
    std::string text;
    while (!bytes.empty()) {
        // Joining files leaves their marks at the start of later lines.
        if (bytes.starts_with(byte_order_mark) && (text.empty() || text.back() == '\n')) {
            bytes.remove_prefix(byte_order_mark.size());
            continue;
        }
        const char c = bytes.front();
        bytes.remove_prefix(1);
        if (c == '\r') {
            text += bytes.starts_with('\n') || bytes.starts_with("\r\n") ? "" : "\n";
        } else if (static_cast<unsigned char>(c) < ' ' && c != '\n' && c != '\t') {
            found.give_up(last_line_of(text), "holds a control character; this must be a YAML text file");
        } else {
            text += c;
        }
    }
    return text;
}

// RFC 3629 section 4.
bool is_utf8(std::string_view text) {
    for (size_t at = 0; at < text.size();) {
        const auto first = static_cast<unsigned char>(text[at++]);
        if (first < 0x80) {
            continue;
        }
        const size_t more = first < 0xe0 ? 1 : first < 0xf0 ? 2 : 3;
        if (first < 0xc2 || first > 0xf4 || text.size() - at < more) {
            return false;
        }
        uint32_t code = first & (0x3fU >> more);
        for (const char next : text.substr(at, more)) {
            if ((next & 0xc0) != 0x80) {
                return false;
            }
            code = code << 6 | (next & 0x3f);
        }
        constexpr uint32_t least[] = {0, 0x80, 0x800, 0x10000};
        if (code < least[more] || code > 0x10ffff || (code >= 0xd800 && code <= 0xdfff)) {
            return false;
        }
        at += more;
    }
    return true;
}

}  // namespace aceline::config
