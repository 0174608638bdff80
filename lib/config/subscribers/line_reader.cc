#include "config/subscribers/line_reader.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <cstring>
#include <system_error>
#include <utility>

#include "config/text.h"
#include "config/values.h"

namespace aceline::config {
namespace {

constexpr size_t block_size = size_t{1} << 16;

FILE* open_regular_file(const std::string& path, size_t most_bytes) {
    // Without O_NONBLOCK, a named pipe would hold up a reload for ever.
    const int descriptor = open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    struct stat facts{};
    std::string cause;
    if (descriptor < 0 || fstat(descriptor, &facts) != 0) {
        cause = "cannot be read: " + std::generic_category().message(errno);
    } else if (!S_ISREG(facts.st_mode)) {
        cause = "is not a regular file";
    } else if (static_cast<size_t>(facts.st_size) > most_bytes) {
        cause = fmt::format("is larger than the limit of {} MiB", most_bytes >> 20);
    } else if (FILE* file = fdopen(descriptor, "rb")) {
        return file;
    } else {
        cause = "cannot be read: out of memory";
    }
    if (descriptor >= 0) {
        close(descriptor);
    }
    throw bad_value(path + ' ' + cause);
}

}  // namespace

recoder::recoder(const std::string& from) : converter_(nullptr, iconv_close) {
    iconv_t opened = iconv_open("UTF-8", from.c_str());
    if (reinterpret_cast<intptr_t>(opened) == -1) {
        throw bad_value(quoted_text(from) + " is not an encoding that `iconv --list` shows");
    }
    converter_.reset(opened);
}

bool recoder::convert(std::string_view& bytes, std::string& into) {
    const size_t before = into.size();
    size_t out_left = 4 * bytes.size() + 16;
    into.resize(before + out_left);
    char* in = const_cast<char*>(bytes.data());  // iconv does not write to it
    char* out = into.data() + before;
    size_t in_left = bytes.size();
    const bool valid = iconv(converter_.get(), &in, &in_left, &out, &out_left) != SIZE_MAX || errno != EILSEQ;
    // Some code pages hold a letter back, in case an accent follows.
    iconv(converter_.get(), nullptr, nullptr, &out, &out_left);
    into.resize(into.size() - out_left);
    bytes.remove_prefix(bytes.size() - in_left);
    return valid;
}

void require_code_page(const std::string& name) {
    constexpr std::string_view sample = "Az09,;";
    std::string_view rest = sample;
    std::string converted;
    recoder(name).convert(rest, converted);
    if (name.empty() || converted != sample) {
        throw bad_value(quoted_text(name) +
                        " is not a code page; UTF-16 and UTF-32 are known without this key");
    }
}

line_reader::line_reader(const text_source& source, size_t most_bytes, size_t longest_line, mistakes& found)
    : found_(found),
      file_(open_regular_file(source.path, most_bytes), std::fclose),
      longest_line_(longest_line),
      code_page_(source.code_page) {}

bool line_reader::fill() {
    if (is_damaged_) {
        found_.give_up(number_ + 1, "is not valid UTF-16 or UTF-32; is the file cut off?");
    }
    text_.erase(0, std::exchange(start_, 0));
    const size_t held = unconverted_.size();
    unconverted_.resize(held + block_size);
    const size_t added = std::fread(&unconverted_[held], 1, block_size, file_.get());
    unconverted_.resize(held + added);
    if (std::ferror(file_.get()) != 0) {
        found_.give_up(number_ + 1, "cannot be read: " + std::generic_category().message(errno));
    }
    std::string_view bytes = unconverted_;
    if (std::exchange(is_first_block_, false)) {
        if (bytes.starts_with("PK\3\4") || bytes.starts_with("\xd0\xcf\x11\xe0")) {
            found_.give_up(1, "is a workbook or an archive, not text; save the sheet as CSV");
        }
        if (const char* encoding = wide_encoding_of(bytes)) {
            wide_.emplace(encoding);
        }
    }
    if (wide_) {
        is_damaged_ = !wide_->convert(bytes, text_) || (added == 0 && !bytes.empty());
    } else {
        text_ += std::exchange(bytes, {});
    }
    unconverted_.erase(0, unconverted_.size() - bytes.size());
    return added != 0 || is_damaged_;
}

std::optional<std::string_view> line_reader::next() {
    size_t length = 0;
    for (bool more = true; more;) {
        if (after_return_ && start_ < text_.size()) {
            start_ += text_[start_] == '\n' ? 1 : 0;
            after_return_ = false;
        }
        // A string ends in a zero, so this stops at the end of the text too.
        length += std::strcspn(text_.c_str() + start_ + length, "\r\n");
        if (length > longest_line_) {
            found_.give_up(number_ + 1, fmt::format("the line is longer than {} MiB", longest_line_ >> 20));
        }
        more = start_ + length == text_.size() && fill();
    }
    std::string_view line = std::string_view(text_).substr(start_, length);
    start_ += length;
    if (start_ < text_.size()) {
        if (text_[start_] == '\0') {
            found_.give_up(number_ + 1,
                           "holds a zero byte; the file is not text, or was not written to its end");
        }
        after_return_ = text_[start_++] == '\r';
    } else {
        line.remove_suffix(line.ends_with('\x1a') ? 1 : 0);  // the end-of-file mark of DOS
        if (line.empty()) {
            return std::nullopt;
        }
        had_line_end_ = false;
    }
    ++number_;
    // Joining files leaves their byte-order marks at the start of later lines.
    while (line.starts_with("\ufeff")) {
        line.remove_prefix(3);
    }
    return line;
}

std::string line_reader::to_utf8(std::string_view text) {
    if (is_utf8(text)) {
        return std::string(text);
    }
    std::string converted;
    while (!text.empty()) {
        // In pieces, so that the time stays linear however many bytes are wrong.
        std::string_view piece = text.substr(0, 256);
        const size_t size = piece.size();
        code_page_.convert(piece, converted);
        converted += piece.size() == size ? "\ufffd" : "";
        text.remove_prefix(std::max<size_t>(size - piece.size(), 1));
    }
    return converted;
}

std::string_view without_blanks(std::string_view text) {
    constexpr std::string_view blanks[] = {" ",      "\t",     "\n",     "\r",    "\u00a0",
                                           "\u200b", "\u202f", "\u3000", "\ufeff"};
    const auto is_visible = [](char c) { return c > ' ' && c < 0x7f; };
    for (size_t before = 0; before != text.size() && !text.empty();) {
        before = text.size();
        if (is_visible(text.front()) && is_visible(text.back())) {
            break;
        }
        for (const std::string_view blank : blanks) {
            text.remove_prefix(text.starts_with(blank) ? blank.size() : 0);
            text.remove_suffix(text.ends_with(blank) ? blank.size() : 0);
        }
    }
    return text;
}

std::string letters_of(std::string_view text) {
    std::string letters = lower_case(text);
    std::erase_if(letters, [](char c) { return (c < 'a' || c > 'z') && (c < '0' || c > '9'); });
    return letters;
}

}  // namespace aceline::config
