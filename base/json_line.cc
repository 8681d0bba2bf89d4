#include "base/json_line.h"

#include <algorithm>

namespace quicedge::base {

void append_escaped(std::string& out, std::string_view text, std::string_view escape) {
  const auto is_plain = [](char c) { return c >= ' ' && c <= '~' && c != '"' && c != '\\'; };
  while (true) {
    const size_t plain = std::ranges::find_if_not(text, is_plain) - text.begin();
    out += text.substr(0, plain);
    if (plain == text.size()) return;
    fmt::format_to(std::back_inserter(out), "{}{:02X}", escape, static_cast<uint8_t>(text[plain]));
    text.remove_prefix(plain + 1);
  }
}

JsonLine::JsonLine(std::string& out, WallTime time, Calendar& calendar) : out_(out) {
  const auto milliseconds = std::chrono::floor<std::chrono::milliseconds>(time.time_since_epoch());
  fmt::format_to(std::back_inserter(out_), R"({{"time":"{}.{:03}Z")", calendar.at(time).iso,
                 milliseconds.count() % 1000);
}

void JsonLine::text(std::string_view key, std::string_view value) {
  out_.append(",\"").append(key).append(value.empty() ? "\":null" : "\":\"");
  append_escaped(out_, value, "\\u00");
  if (!value.empty()) out_ += '"';
}

void JsonLine::seconds(std::string_view key, Duration value) {
  const int64_t microseconds = value / std::chrono::microseconds(1);
  fmt::format_to(std::back_inserter(out_), R"(,"{}":{}.{:06})", key, microseconds / 1'000'000,
                 microseconds % 1'000'000);
}

}  // namespace quicedge::base
