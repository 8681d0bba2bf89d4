#pragma once

#include <filesystem>

#include "app/config/edge.h"
#include "app/config/problems.h"
#include "app/config/process.h"
#include "balancer/settings.h"
#include "dataplane/settings.h"
#include "negotiation/settings.h"
#include "proxy/settings.h"
#include "wire/address.h"

namespace quicedge::app::config {

// Everything in the file, checked, with the files that it names read.
struct Config {
  dataplane::Settings dataplane;
  negotiation::VersionSets versions;
  EdgeConfig edge;
  balancer::RoutingSettings routing;
  std::optional<proxy::AccessLogSettings> access_log;
  std::string connection_log;  // its path; empty if it is off

  ProcessSettings process;
  std::optional<wire::Endpoint> admin;
  std::vector<std::filesystem::path> files;  // all that were read, the configuration first
};

// Which sections a command needs. The others keep their defaults, and are not looked into.
enum class Scope : uint8_t {
  whole,
  admin,
  process,
  versions,
  whole_or_versions,  // `versions` for a file that has no other section
};

// Nothing if the file has errors. They are added to `problems`, and so are warnings.
std::optional<Config> load(const std::filesystem::path& path, Problems& problems,
                           Scope scope = Scope::whole);

}  // namespace quicedge::app::config
