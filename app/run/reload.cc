#include "app/run/reload.h"

#include "proxy/services.h"

namespace quicedge::app {

PreparedReload::PreparedReload(const std::string& file, const std::set<std::string>& known) {
  config::Problems found(file);
  config = config::load(file, found);
  problems = found.lines();
  if (!config) return;
  std::set<std::string> names = proxy::host_names_in(config->routing.pools);
  std::erase_if(names, [&](const std::string& name) { return known.contains(name); });
  new_names = proxy::look_up_all(names);
}

std::vector<std::string_view> RestartOnlySettings::keys_changed_in(
    const config::Config& next) const {
  std::vector<std::string_view> keys;
  const auto compare = [&](std::string_view key, const auto& running, const auto& wanted) {
    if (running != wanted) keys.push_back(key);
  };
  compare("dataplane.driver", device_.driver, next.dataplane.driver);
  compare("dataplane.device", device_.device, next.dataplane.device);
  compare("dataplane.workers", device_.workers, next.dataplane.workers);
  compare("dataplane.cores", device_.cores, next.dataplane.cores);
  compare("dataplane.idle", device_.idle, next.dataplane.idle);
  compare("dataplane.mtu", device_.mtu, next.dataplane.mtu);
  compare("listener.address", device_.listeners, next.dataplane.listeners);
  if (keys.empty()) compare("dataplane", device_, next.dataplane);
  compare("cluster.server_id", server_id_, next.edge.server_id);
  compare("admin.address", admin_, next.admin);
  compare("process.user", user_, next.process.user);
  return keys;
}

}  // namespace quicedge::app
