#pragma once

#include <set>

#include "app/config/config.h"

namespace quicedge::app {

// The half of a reload that may wait for a disk or for DNS. It changes nothing.
struct PreparedReload {
  // `known` are the host names whose addresses the running configuration has.
  PreparedReload(const std::string& file, const std::set<std::string>& known);

  std::optional<config::Config> config;  // none if the file has errors
  std::vector<std::string> problems;
  balancer::HostAddresses new_names;
};

// The settings that a reload cannot change.
class RestartOnlySettings {
 public:
  explicit RestartOnlySettings(const config::Config& config)
      : device_(config.dataplane),
        server_id_(config.edge.server_id),
        admin_(config.admin),
        user_(config.process.user) {}

  std::vector<std::string_view> keys_changed_in(const config::Config& next) const;

 private:
  dataplane::Settings device_;
  std::optional<uint32_t> server_id_;
  std::optional<wire::Endpoint> admin_;
  std::optional<std::string> user_;
};

}  // namespace quicedge::app
