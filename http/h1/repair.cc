#include "http/h1/repair.h"

#include <algorithm>
#include <charconv>
#include <vector>

#include "http/fields.h"

namespace quicedge::http {
namespace {

using namespace std::string_view_literals;

constexpr std::string_view kBlanks = " \t";

// Servers disagree on whether these end a line.
bool is_doubtful(std::string_view line) {
  return line.find_first_of("\r\0"sv) != std::string_view::npos;
}

bool gives_length(std::string_view name) {
  return equal_ignoring_case(name, "content-length") ||
         equal_ignoring_case(name, "transfer-encoding");
}

// Without its reason phrase, which is not passed on. A later version is read as 1.1 (RFC 9110
// §2.5).
std::optional<std::string> repaired_status_line(std::string_view line) {
  const auto is_digit = [](char c) { return c >= '0' && c <= '9'; };
  const std::string_view version = line.substr(0, line.find_first_of(kBlanks));
  if (line.find('\r') != std::string_view::npos || version.size() != "HTTP/1.1"sv.size() ||
      !is_digit(version[5]) || version[6] != '.' || !is_digit(version[7])) {
    return std::nullopt;
  }
  const std::string_view rest = trimmed(line.substr(version.size()));
  if (rest.size() > 3 && is_digit(rest[3])) return std::nullopt;
  return std::string(version < "HTTP/1.1" ? "HTTP/1.0 " : "HTTP/1.1 ").append(rest.substr(0, 3)) +
         " \r\n";
}

// Folded lines are joined (RFC 9112 §5.2).
std::optional<std::vector<std::string>> unfolded(std::string_view text) {
  std::vector<std::string> lines;
  for (std::string_view line; !(line = take_line(text)).empty();) {
    if (is_doubtful(line)) return std::nullopt;
    if (kBlanks.find(line.front()) == std::string_view::npos) {
      lines.emplace_back(line);
    } else if (lines.empty()) {
      return std::nullopt;
    } else {
      lines.back().append(" ").append(trimmed(line));
    }
  }
  return lines;
}

// The tokens in a list, whatever stands between them.
std::string tokens_of(std::string_view list) {
  std::string tokens(list);
  std::ranges::replace_if(tokens, [](const char& c) { return !is_token({&c, 1}); }, ',');
  return tokens;
}

std::optional<std::string> repaired_fields(std::string_view text, bool are_trailers) {
  const auto lines = unfolded(text);
  if (!lines) return std::nullopt;
  std::string repaired;
  for (const std::string_view line : *lines) {
    const size_t colon = line.find(':');
    const std::string_view name = trimmed(line.substr(0, colon));  // RFC 9112 §5.1
    if (colon == std::string_view::npos || !is_token(name)) {
      // It cannot be passed on, and is dropped unless it may have been meant to give the length.
      if (lists(tokens_of(line), "content-length") || lists(tokens_of(line), "transfer-encoding")) {
        return std::nullopt;
      }
      continue;
    }
    std::string value(line.substr(colon + 1));
    if (gives_length(name)) {
      if (are_trailers) continue;
    } else if (equal_ignoring_case(name, "connection") ||
               equal_ignoring_case(name, "proxy-connection")) {
      value = tokens_of(value);
    } else {
      // RFC 9110 §5.5.
      std::ranges::replace_if(value, [](const char& c) { return !is_field_value({&c, 1}); }, ' ');
    }
    repaired.append(name).append(":").append(value).append("\r\n");
  }
  return repaired + "\r\n";
}

}  // namespace

std::string_view take_line(std::string_view& text) {
  std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  if (line.ends_with('\r')) line.remove_suffix(1);
  return line;
}

std::optional<std::string> repaired_head(std::string_view head) {
  const auto status = repaired_status_line(take_line(head));
  const auto fields = repaired_fields(head, /*are_trailers=*/false);
  return status && fields ? std::optional(*status + *fields) : std::nullopt;
}

std::optional<std::string> repaired_trailers(std::string_view trailers) {
  return repaired_fields(trailers, /*are_trailers=*/true);
}

std::optional<uint64_t> read_chunk_size(std::string_view line) {
  uint64_t size = 0;
  const auto [end, error] = std::from_chars(line.begin(), line.end(), size, 16);
  const std::string_view rest = trimmed({end, line.end()});
  const bool valid = error == std::errc{} && (rest.empty() || rest.starts_with(';'));
  return valid && size <= INT64_MAX && !is_doubtful(rest) ? std::optional(size) : std::nullopt;
}

}  // namespace quicedge::http
