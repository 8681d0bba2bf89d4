#include "app/config/config.h"

#include "app/config/document.h"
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
  config.versions = read_versions(root);

  config.admin = read_admin(root);
  return config;
}

template <typename Result>
std::optional<Result> read_file(const std::filesystem::path& path, Problems& problems,
                                Result (*read)(const Table&)) {
  TextFile file = read_text(path);
  if (!file.error.empty()) {
    problems.add({.message = "cannot read this file: " + file.error});
    return std::nullopt;
  }
  Document document(path, problems);
  if (!document.parse(std::move(file.text))) return std::nullopt;
  Result result = read(Table(document, document.root()));
  document.finish();
  if (problems.errors() > 0) return std::nullopt;
  return result;
}

}  // namespace

std::optional<Config> load(const std::filesystem::path& file, Problems& problems) {
  return read_file(file, problems, read_sections);
}

std::optional<negotiation::VersionSets> load_versions(const std::filesystem::path& file,
                                                      Problems& problems) {
  return read_file<negotiation::VersionSets>(file, problems, [](const Table& root) {
    // A slip in the section's own name must not pass for a file without that section.
    const std::string name = "versions";
    for (const std::string& key : root.keys()) {
      if (!nearest(key, {&name, 1})) root[key];
    }
    return read_versions(root);
  });
}

}  // namespace quicedge::app::config
