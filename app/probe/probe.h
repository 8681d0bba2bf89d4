#pragma once

#include "app/command.h"

namespace quicedge::app {

struct ProbeOptions {
  std::vector<std::string> targets;  // HOST:PORT
  std::string ca_file;
  std::string server_name;
  std::vector<std::string> alpn = {"h3"};
  std::string timeout = "3s";
  bool insecure = false;
  bool json = false;
};

Exit probe(const ProbeOptions& options);

}  // namespace quicedge::app
