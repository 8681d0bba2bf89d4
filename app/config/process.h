#pragma once

#include "app/config/reader.h"
#include "base/log.h"

namespace quicedge::app::config {

struct ProcessSettings {
  std::optional<std::string> user;
  base::Duration drain_timeout = std::chrono::seconds(30);
  base::Duration upgrade_drain_timeout = std::chrono::hours(24);
  std::optional<std::string> control_socket;
  base::LogLevel log_level = base::LogLevel::info;
};

// [process]
ProcessSettings read_process(const Table& root);
// [admin]
std::optional<wire::Endpoint> read_admin(const Table& root);

}  // namespace quicedge::app::config
