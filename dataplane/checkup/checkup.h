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

struct Situation {
  bool running = false;      // a quicedge process is serving, and may hold the device and the ports
  bool for_service = false;  // the systemd unit is to start it, and not this process
  std::filesystem::path root = "/";  // holds the directories that are read, such as sys and dev
};

Findings examine(const Settings& settings, const Situation& situation = {});

// A device, a driver and workers that suit this machine.
struct Suggestion {
  Settings settings;
  std::string reason;  // a sentence without its full stop
};
Suggestion suggest(const std::filesystem::path& root = "/");

}  // namespace quicedge::dataplane
