#include "app/config/config.h"

#include "app/config/acme.h"
#include "app/config/dataplane.h"
#include "app/config/document.h"
#include "app/config/fleet.h"
#include "app/config/logs.h"
#include "app/config/process.h"
#include "app/config/quic_pools.h"
#include "app/config/routes.h"
#include "app/config/tcp.h"
#include "app/config/text.h"
#include "app/config/versions.h"

namespace quicedge::app::config {
namespace {

// One line for each group of sections. A reader may look at what those before it have read.
Config read_sections(const Table& root) {
  Config config;
  config.dataplane = read_dataplane(root);
  config.versions = read_versions(root);
  config.routing = read_routes(root);
  config.access_log = read_access_log(root);
  config.connection_log = read_connection_log(root);

  const auto& routes = config.routing.routes;
  const bool terminates =
      routes.empty() || !std::ranges::all_of(routes, &balancer::Route::passthrough);
  base::Duration longest_stall{};
  for (const balancer::PoolSettings& pool : config.routing.pools) {
    longest_stall = std::max(longest_stall, pool.http.idle_timeout);
  }
  config.edge = read_edge(root, terminates, longest_stall);
  config.edge.http.webtransport =
      std::ranges::count(config.routing.pools, balancer::Protocol::http3,
                         &balancer::PoolSettings::protocol) > 0;
  check_quic_pools(root, config);
  read_fleet(root, config);
  config.process = read_process(root);
  config.admin = read_admin(root);
  read_tcp_ports(root, config);
  read_acme(root, config.edge.tcp_ports, config.edge.acme);
  return config;
}

// A misspelt section name must not be taken for a file without that section.
Table ignoring_all_but(const std::string& section, const Table& root) {
  for (const std::string& key : root.keys()) {
    if (!nearest(key, {&section, 1})) root[key];
  }
  return root;
}

Config read_scope(const Table& root, Scope scope) {
  const bool only_versions = root.keys() == std::vector<std::string>{"versions"};
  if (scope == Scope::versions || (scope == Scope::whole_or_versions && only_versions)) {
    return {.versions = read_versions(ignoring_all_but("versions", root))};
  }
  if (scope == Scope::admin) return {.admin = read_admin(ignoring_all_but("admin", root))};
  if (scope == Scope::process) return {.process = read_process(ignoring_all_but("process", root))};
  return read_sections(root);
}

}  // namespace

std::optional<Config> load(const std::filesystem::path& path, Problems& problems, Scope scope) {
  TextFile file = read_text(path);
  if (!file.error.empty()) {
    problems.add({.message = "cannot read this file: " + file.error});
    return std::nullopt;
  }
  Document document(path, problems);
  if (!document.parse(std::move(file.text))) return std::nullopt;

  Config config = read_scope(Table(document, document.root()), scope);
  document.finish();
  if (problems.errors() > 0) return std::nullopt;
  config.files = std::move(document.files);
  config.files.insert(config.files.begin(), std::filesystem::absolute(path));
  return config;
}

}  // namespace quicedge::app::config
