#pragma once

#include "app/command.h"

namespace quicedge::app {

struct EchOptions {
  std::string file;
  std::string public_name;  // empty: the file exists already
  std::vector<std::string> hosts;
};

// Makes a key for Encrypted ClientHello, or reads one, and prints the DNS records that publish it.
Exit ech(const EchOptions& options);

}  // namespace quicedge::app
