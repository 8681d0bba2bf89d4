#include "base/json_line.h"

#include <fmt/format.h>
#include <algorithm>

namespace quicedge::base {

namespace {

void append_digits(std::string& out, uint64_t value, size_t width = 0) {
  const fmt::format_int digits(value);
  out.append(std::max(width, digits.size()) - digits.size(), '0')
      .append(digits.data(), digits.size());
}

}  // namespace

void append_escaped(std::string& out, std::string_view text, std::string_view escape) {
  const auto is_plain = [](char c) { return c >= ' ' && c <= '~' && c != '"' && c != '\\'; };
  while (true) {
    const size_t plain = std::ranges::find_if_not(text, is_plain) - text.begin();
    out += text.substr(0, plain);
    if (plain == text.size()) return;
    constexpr std::string_view kHex = "0123456789ABCDEF";
    const auto byte = static_cast<uint8_t>(text[plain]);
    out.append(escape).append({kHex[byte >> 4], kHex[byte & 15]});
    text.remove_prefix(plain + 1);
  }
}

JsonLine::JsonLine(std::string& out, WallTime time, Calendar& calendar) : out_(out) {
  const auto milliseconds = std::chrono::floor<std::chrono::milliseconds>(time.time_since_epoch());
  out_.append(R"({"time":")").append(calendar.at(time).iso).append(".");
  append_digits(out_, milliseconds.count() % 1000, 3);
  out_ += "Z\"";
}

void JsonLine::begin(std::string_view key) {
  out_.append(",\"").append(key).append("\":");
}

void JsonLine::text(std::string_view key, std::string_view value) {
  begin(key);
  out_ += value.empty() ? "null" : "\"";
  append_escaped(out_, value, "\\u00");
  if (!value.empty()) out_ += '"';
}

void JsonLine::seconds(std::string_view key, Duration value) {
  const int64_t microseconds = std::max<int64_t>(value / std::chrono::microseconds(1), 0);
  number(key, microseconds / 1'000'000);
  out_ += '.';
  append_digits(out_, microseconds % 1'000'000, 6);
}

void JsonLine::number(std::string_view key, uint64_t value) {
  begin(key);
  append_digits(out_, value);
}

void JsonLine::flag(std::string_view key, bool value) {
  begin(key);
  out_ += value ? "true" : "false";
}

}  // namespace quicedge::base
