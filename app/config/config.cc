#include "app/config/config.h"

#include "app/config/dataplane.h"
#include "app/config/document.h"
#include "app/config/routes.h"
#include "app/config/text.h"
#include "app/config/versions.h"

namespace quicedge::app::config {
namespace {

std::optional<wire::Endpoint> read_admin(const Table& root) {
  const Table admin = root["admin"].table();
  const Value address = admin["address"];
  if (admin) address.required(R"("127.0.0.1:9464")");
  return address.endpoint();
}

// One line for each group of sections. A reader may look at what those before it have read.
Config read_sections(const Table& root) {
  Config config;
  config.dataplane = read_dataplane(root);
  config.versions = read_versions(root);
  config.proxy = read_routes(root);

  config.edge = read_edge(root, /*terminates=*/true);
  config.admin = read_admin(root);
  return config;
}

Config read_only_versions(const Table& root) {
  // A slip in the section's own name must not pass for a file without that section.
  const std::string name = "versions";
  for (const std::string& key : root.keys()) {
    if (!nearest(key, {&name, 1})) root[key];
  }
  Config config;
  config.versions = read_versions(root);
  return config;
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

  const Table root(document, document.root());
  if (scope == Scope::whole_or_versions && root.keys() == std::vector<std::string>{"versions"}) {
    scope = Scope::versions;
  }
  Config config = scope == Scope::versions ? read_only_versions(root) : read_sections(root);
  document.finish();
  if (problems.errors() > 0) return std::nullopt;
  return config;
}

}  // namespace quicedge::app::config
