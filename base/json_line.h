#pragma once

#include <fmt/format.h>
#include <cstdint>
#include <string>
#include "base/calendar.h"

namespace quicedge::base {

// Appends `text` as printable ASCII. `escape` comes before the two hex digits of a byte that could
// break out of a quoted string.
void append_escaped(std::string& out, std::string_view text, std::string_view escape);

// Appends one JSON object, on one line. It is printable ASCII whatever the values hold.
class JsonLine {
 public:
  // The first member is the time.
  JsonLine(std::string& out, WallTime time, Calendar& calendar);

  // An empty value is null.
  void text(std::string_view key, std::string_view value);
  void seconds(std::string_view key, Duration value);
  void number(std::string_view key, uint64_t value);
  void flag(std::string_view key, bool value);
  void finish() { out_ += "}\n"; }

 private:
  void begin(std::string_view key);

  std::string& out_;
};

}  // namespace quicedge::base
