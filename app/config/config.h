#pragma once

#include <filesystem>

#include "app/config/problems.h"
#include "negotiation/settings.h"
#include "wire/address.h"

namespace quicedge::app::config {

// Everything in the file, checked, with the files that it names read.
struct Config {
  negotiation::VersionSets versions;

  std::optional<wire::Endpoint> admin;
};

// Nothing if the file has errors. They are added to `problems`, and so are warnings.
std::optional<Config> load(const std::filesystem::path& file, Problems& problems);

// For commands that need no more than [versions]. Other sections are not looked into.
std::optional<negotiation::VersionSets> load_versions(const std::filesystem::path& file,
                                                      Problems& problems);

}  // namespace quicedge::app::config
