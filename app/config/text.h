// Reading text files in any common encoding, and string helpers for error messages.
#pragma once

#include <filesystem>
#include <optional>
#include <span>
#include <string>
#include <vector>

namespace quicedge::app::config {

struct TextFile {
  std::string text;   // without a byte-order mark, UTF-16 and UTF-32 as UTF-8, lines ending in LF
  std::string error;  // why there is no text, or empty
};

inline constexpr size_t kMaxFileSize = size_t{4} << 20;

TextFile read_text(const std::filesystem::path& path, size_t limit = kMaxFileSize);
TextFile decode_text(std::string_view bytes);
// The offset of the first byte that is not UTF-8, or npos.
size_t find_invalid_utf8(std::string_view text);

std::string_view trimmed(std::string_view text);
bool is_visible_ascii(std::string_view text);
std::string lower_case(std::string_view text);
// In double quotes, and cut short if it is long.
std::string in_quotes(std::string_view text);
// Control characters become \xNN. Other UTF-8 stays as it is.
std::string without_controls(std::string_view text);
// "a, b or c".
std::string alternatives(std::span<const std::string> words);
// The candidate that `word` is most likely a typo for, if any is close.
std::optional<std::string> nearest(std::string_view word, std::span<const std::string> candidates);

}  // namespace quicedge::app::config
