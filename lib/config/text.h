// From the bytes that an editor saved to text that a YAML parser takes.
#pragma once

#include <string>
#include <string_view>

namespace aceline::config {

class mistakes;

inline constexpr size_t max_file_bytes = size_t{1} << 20;

// Throws input_error if the file cannot be read, or is larger than max_file_bytes.
std::string read_file(const std::string& file);

// UTF-8, UTF-16 or UTF-32 with any line ends becomes UTF-8 with line feeds. Bytes of a legacy code page are
// kept, since they do no harm in a comment.
std::string decode_text(std::string_view bytes, mistakes& found);

// "UTF-16LE" and the like, or null, from the first bytes of a file.
const char* wide_encoding_of(std::string_view bytes);

bool is_utf8(std::string_view text);

}  // namespace aceline::config
