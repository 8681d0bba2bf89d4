#include "app/doctor.h"

#include <fmt/core.h>

#include "dataplane/checkup/checkup.h"

namespace quicedge::app {
namespace {

using Level = dataplane::Finding::Level;

std::string_view label_of(Level level) {
  if (level == Level::ok) return "ok";
  return level == Level::warning ? "warning" : "FAILED";
}

}  // namespace

Exit doctor(const std::string& file) {
  const auto config = load_config(file);
  if (!config) return Exit::usage;

  Exit status = Exit::done;
  for (const dataplane::Finding& finding : dataplane::examine(config->dataplane)) {
    fmt::print("{:8} {:11} {}.\n", label_of(finding.level), finding.subject, finding.text);
    if (!finding.fix.empty()) fmt::print("{:8} {:11} {}\n", "", "to fix:", finding.fix);
    if (finding.level == Level::failure) status = Exit::failed;
  }
  return status;
}

}  // namespace quicedge::app
