// Whether this machine can run these settings. Changes nothing, and needs no privileges.
#pragma once

#include <filesystem>

#include "dataplane/settings.h"

namespace quicedge::dataplane {

struct Finding {
  enum class Level : uint8_t { ok, warning, failure };

  Level level;
  std::string_view subject;  // "privileges", "huge pages"...
  std::string text;          // a sentence without its full stop
  std::string fix;           // a clause that follows it; empty if the check passed

  std::string sentence() const { return text + (fix.empty() ? "" : "; " + fix) + "."; }
};

using Findings = std::vector<Finding>;

// `root` holds the sys, proc and dev directories that are read.
// `running` means that a quicedge process is serving, and may hold the device and the ports.
Findings examine(const Settings& settings, const std::filesystem::path& root = "/",
                 bool running = false);

}  // namespace quicedge::dataplane
