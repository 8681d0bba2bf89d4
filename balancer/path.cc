#include "balancer/path.h"

#include <charconv>
#include <vector>

namespace quicedge::balancer {
namespace {

struct Segment {
  std::string_view written;
  std::string meant;
};

struct Reading {
  std::vector<Segment> segments;
  bool ends_in_slash = false;
  bool had_dots = false;
};

// Takes one character, plain or percent-encoded, off the front. A stray '%' stands for itself.
char take_character(std::string_view& text) {
  unsigned char decoded = 0;
  const bool encoded = text.size() >= 3 && text[0] == '%' &&
                       std::from_chars(&text[1], &text[1] + 2, decoded, 16).ptr == &text[1] + 2;
  const char c = encoded ? static_cast<char>(decoded) : text[0];
  text.remove_prefix(encoded ? 3 : 1);
  return c;
}

// Takes a segment and the separator after it. Says whether there was one.
bool take_segment(std::string_view& text, Segment& segment) {
  const std::string_view start = text;
  bool in_parameters = false;
  while (!text.empty()) {
    const char c = take_character(text);
    if (c == '/' || c == '\\') return true;
    in_parameters = in_parameters || c == ';';
    if (!in_parameters) segment.meant += c;
    segment.written = start.substr(0, start.size() - text.size());
  }
  return false;
}

Reading read(std::string_view path) {
  Reading reading;
  for (bool more = true; more;) {
    Segment segment;
    more = take_segment(path, segment);
    const bool dots = segment.meant == "." || segment.meant == "..";
    reading.had_dots = reading.had_dots || dots;
    reading.ends_in_slash = dots || segment.meant.empty();
    if (segment.meant == ".." && !reading.segments.empty()) reading.segments.pop_back();
    if (!reading.ends_in_slash) reading.segments.push_back(std::move(segment));
  }
  return reading;
}

template <typename Text>
std::string join(const Reading& reading, Text Segment::* form) {
  std::string path;
  for (const Segment& segment : reading.segments) path.append("/").append(segment.*form);
  if (reading.ends_in_slash) path += '/';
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
  return join(read(path), &Segment::meant);
}

std::optional<std::string> without_dot_segments(std::string_view path) {
  if (is_normal_path(path)) return std::nullopt;
  const Reading reading = read(path);
  if (!reading.had_dots) return std::nullopt;
  return join(reading, &Segment::written);
}

}  // namespace quicedge::balancer
