#include "balancer/path.h"

#include <algorithm>
#include <charconv>
#include <vector>

namespace quicedge::balancer {
namespace {

struct Segment {
  std::string_view raw;
  std::string decoded;
};

struct ParsedPath {
  std::vector<Segment> segments;
  bool ends_in_slash = false;
  bool had_dots = false;
};

// Consumes one character, plain or percent-encoded. A '%' that starts no valid escape is literal.
char take_character(std::string_view& text) {
  unsigned char decoded = 0;
  const bool encoded = text.size() >= 3 && text[0] == '%' &&
                       std::from_chars(&text[1], &text[1] + 2, decoded, 16).ptr == &text[1] + 2;
  const char c = encoded ? static_cast<char>(decoded) : text[0];
  text.remove_prefix(encoded ? 3 : 1);
  return c;
}

// Consumes a segment and the separator after it. Returns whether there was a separator.
bool take_segment(std::string_view& text, Segment& segment) {
  const std::string_view start = text;
  bool in_parameters = false;
  while (!text.empty()) {
    const char c = take_character(text);
    if (c == '/' || c == '\\') return true;
    in_parameters = in_parameters || c == ';';
    if (!in_parameters) segment.decoded += c;
    segment.raw = start.substr(0, start.size() - text.size());
  }
  return false;
}

ParsedPath parse(std::string_view path) {
  ParsedPath parsed;
  for (bool more = true; more;) {
    Segment segment;
    more = take_segment(path, segment);
    const bool dots = segment.decoded == "." || segment.decoded == "..";
    parsed.had_dots = parsed.had_dots || dots;
    parsed.ends_in_slash = dots || segment.decoded.empty();
    if (segment.decoded == ".." && !parsed.segments.empty()) parsed.segments.pop_back();
    if (!parsed.ends_in_slash) parsed.segments.push_back(std::move(segment));
  }
  return parsed;
}

template <typename Text>
std::string join(const ParsedPath& parsed, Text Segment::* form) {
  std::string path;
  for (const Segment& segment : parsed.segments) path.append("/").append(segment.*form);
  if (parsed.ends_in_slash) path += '/';
  return path;
}

}  // namespace

bool is_normal_path(std::string_view path) {
  char previous = 0;
  for (const char c : path) {
    if (c == '%' || c == '\\' || c == ';') return false;
    if (previous == '/' && (c == '/' || c == '.')) return false;
    previous = c;
  }
  return path.starts_with('/');
}

std::string normalize_path(std::string_view path) {
  return join(parse(path), &Segment::decoded);
}

std::optional<std::string> without_dot_segments(std::string_view path) {
  if (is_normal_path(path)) return std::nullopt;
  const ParsedPath parsed = parse(path);
  if (!parsed.had_dots) return std::nullopt;
  return join(parsed, &Segment::raw);
}

std::string replace_prefix(std::string_view path, std::string_view prefix,
                           std::string_view replacement) {
  if (prefix.ends_with('/')) prefix.remove_suffix(1);
  Segment root;
  bool goes_on = take_segment(path, root);
  for (auto left = std::ranges::count(prefix, '/'); left > 0 && goes_on;) {
    Segment segment;
    goes_on = take_segment(path, segment);
    if (!segment.decoded.empty()) --left;
  }
  std::string replaced(replacement);
  if (goes_on && !replaced.ends_with('/')) replaced += '/';
  return replaced.append(path);
}

}  // namespace quicedge::balancer
