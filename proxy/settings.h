#pragma once

#include <cstdint>
#include <string>

namespace quicedge::proxy {

struct AccessLogSettings {
  enum class Format : uint8_t { json, combined };

  std::string path;  // "-" is the standard output
  Format format = Format::json;
};

}  // namespace quicedge::proxy
