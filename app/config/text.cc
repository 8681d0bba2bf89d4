#include "app/config/text.h"

#include <fmt/core.h>
#include <iconv.h>

#include <algorithm>
#include <array>
#include <cstring>
#include <memory>
#include <numeric>
#include <utility>

namespace quicedge::app::config {
namespace {

using namespace std::string_view_literals;

struct Conversion {
  std::string text;
  size_t unread = 0;  // bytes from the first one that is not in the source encoding
};

Conversion convert(std::string_view bytes, const char* from, const char* to) {
  const iconv_t handle = iconv_open(to, from);
  if (reinterpret_cast<intptr_t>(handle) == -1) return {{}, bytes.size()};
  const std::unique_ptr<void, int (*)(iconv_t)> owner(handle, iconv_close);
  Conversion result{std::string(bytes.size() * 4, '\0'), bytes.size()};
  char* in = const_cast<char*>(bytes.data());
  char* out = result.text.data();
  size_t room = result.text.size();
  iconv(handle, &in, &result.unread, &out, &room);
  result.text.resize(result.text.size() - room);
  return result;
}

// By the byte-order mark, or else by the zeros around the first character, which is ASCII.
const char* wide_encoding(std::string_view bytes) {
  if (bytes.size() < 2) return nullptr;
  if (bytes.starts_with("\xff\xfe\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xfe\xff"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xff\xfe") || (bytes[0] != 0 && bytes[1] == 0)) return "UTF-16LE";
  if (bytes.starts_with("\xfe\xff") || (bytes[0] == 0 && bytes[1] != 0)) return "UTF-16BE";
  return nullptr;
}

size_t edit_distance(std::string_view a, std::string_view b) {
  std::vector<size_t> row(b.size() + 1);
  std::iota(row.begin(), row.end(), 0);
  for (const char c : a) {
    size_t diagonal = row[0]++;
    for (size_t j = 1; j <= b.size(); ++j) {
      const size_t best = std::min({row[j] + 1, row[j - 1] + 1, diagonal + (c != b[j - 1])});
      diagonal = std::exchange(row[j], best);
    }
  }
  return row.back();
}

}  // namespace

TextFile read_text(const std::filesystem::path& path, size_t limit) {
  const std::unique_ptr<FILE, int (*)(FILE*)> file(std::fopen(path.c_str(), "rbe"), std::fclose);
  if (!file) return {.error = std::strerror(errno)};
  std::string bytes;
  std::array<char, 16384> block{};
  while (!std::feof(file.get())) {
    bytes.append(block.data(), std::fread(block.data(), 1, block.size(), file.get()));
    if (std::ferror(file.get())) return {.error = std::strerror(errno)};
    if (bytes.size() > limit)
      return {.error = fmt::format("it is larger than the limit of {} MiB", limit >> 20)};
  }
  return decode_text(bytes);
}

TextFile decode_text(std::string_view bytes) {
  Conversion narrow;
  if (const char* encoding = wide_encoding(bytes)) {
    narrow = convert(bytes, encoding, "UTF-8");
    if (narrow.unread > 0) return {.error = fmt::format("it is not valid {} text", encoding)};
    bytes = narrow.text;
  }
  while (bytes.starts_with("\xef\xbb\xbf")) bytes.remove_prefix(3);
  if (bytes.ends_with('\x1a')) bytes.remove_suffix(1);  // the end-of-file mark of DOS tools
  if (bytes.find('\0') != std::string_view::npos) return {.error = "it is binary data, not text"};

  TextFile file;
  file.text.reserve(bytes.size());
  for (size_t i = 0; i < bytes.size(); ++i) {
    if (bytes.substr(i, 2) != "\r\n") file.text += bytes[i] == '\r' ? '\n' : bytes[i];
  }
  return file;
}

size_t find_invalid_utf8(std::string_view text) {
  const size_t unread = convert(text, "UTF-8", "WCHAR_T").unread;
  return unread > 0 ? text.size() - unread : std::string_view::npos;
}

std::string_view trimmed(std::string_view text) {
  text.remove_prefix(std::min(text.find_first_not_of(" \t\n"), text.size()));
  return text.substr(0, text.find_last_not_of(" \t\n") + 1);
}

bool is_visible_ascii(std::string_view text) {
  return !text.empty() && std::ranges::all_of(text, [](char c) { return c > ' ' && c <= '~'; });
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) {
    if (c >= 'A' && c <= 'Z') c += 'a' - 'A';
  }
  return lower;
}

std::string in_quotes(std::string_view text) {
  size_t length = std::min<size_t>(text.size(), 120);
  while (length > 0 && length < text.size() && (text[length] & 0xc0) == 0x80) --length;
  return fmt::format("\"{}{}\"", text.substr(0, length), length < text.size() ? "..." : "");
}

std::string without_controls(std::string_view text) {
  std::string safe;
  for (size_t i = 0; i < text.size(); ++i) {
    auto c = static_cast<uint8_t>(text[i]);
    const bool c1 = c == 0xc2 && i + 1 < text.size() && static_cast<uint8_t>(text[i + 1]) < 0xa0;
    if (c1) c = static_cast<uint8_t>(text[++i]);
    safe += c1 || c < 0x20 || c == 0x7f ? fmt::format("\\x{:02x}", c) : std::string(1, text[i]);
  }
  return safe;
}

std::string alternatives(std::span<const std::string> words) {
  std::string text;
  for (size_t i = 0; i < words.size(); ++i) {
    if (i > 0) text += i + 1 < words.size() ? ", " : " or ";
    text += words[i];
  }
  return text;
}

std::optional<std::string> nearest(std::string_view word, std::span<const std::string> candidates) {
  const std::string typed = lower_case(word.substr(0, 64));
  std::optional<std::string> best;
  size_t least = std::max<size_t>(2, typed.size() / 3) + 1;
  for (const std::string& candidate : candidates) {
    size_t distance = edit_distance(typed, candidate);
    const bool abbreviated = std::min(typed.size(), candidate.size()) >= 4 &&
                             (candidate.starts_with(typed) || typed.starts_with(candidate));
    if (abbreviated) distance = std::min<size_t>(distance, 2);
    if (distance < least) {
      least = distance;
      best = candidate;
    }
  }
  return best;
}

}  // namespace quicedge::app::config
