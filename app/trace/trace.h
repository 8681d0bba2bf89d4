#pragma once

#include <string>
#include "app/command.h"

namespace quicedge::app {

struct TraceOptions {
  std::string config;
  std::string client;
  std::string server_name;
  std::string qlog_directory;
  std::string capture_file;
  std::string duration = "1h";
  bool json = false;
};

// Follows the matching connections of a running process, until a signal or the end of the duration.
Exit trace(const TraceOptions& options);

}  // namespace quicedge::app
