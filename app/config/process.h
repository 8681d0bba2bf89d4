#pragma once

#include "app/config/reader.h"

namespace quicedge::app::config {

struct ProcessSettings {
  enum class LogLevel : uint8_t { debug, info, warning, error };

  std::optional<std::string> user;
  base::Duration drain_timeout = std::chrono::seconds(30);
  LogLevel log_level = LogLevel::info;
};

// [process]
ProcessSettings read_process(const Table& root);
// [admin]
std::optional<wire::Endpoint> read_admin(const Table& root);

}  // namespace quicedge::app::config
