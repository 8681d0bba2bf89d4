#include "app/doctor.h"

#include <fmt/core.h>

#include "dataplane/checkup/checkup.h"

namespace quicedge::app {
namespace {

using Level = dataplane::Finding::Level;

std::string_view mark_of(Level level) {
  if (level == Level::fine) return "ok";
  return level == Level::warning ? "warning" : "FAILED";
}

}  // namespace

Exit doctor(const std::string& file) {
  const auto config = load_config(file);
  if (!config) return Exit::usage;

  Exit status = Exit::done;
  for (const dataplane::Finding& finding : dataplane::examine(config->dataplane)) {
    fmt::print("{:8} {:11} {}.\n", mark_of(finding.level), finding.subject, finding.text);
    if (!finding.mend.empty()) fmt::print("{:8} {:11} {}\n", "", "to mend:", finding.mend);
    if (finding.level == Level::failure) status = Exit::failed;
  }
  return status;
}

}  // namespace quicedge::app
