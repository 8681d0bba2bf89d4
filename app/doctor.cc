#include "app/doctor.h"

#include <fmt/format.h>

#include <boost/json.hpp>

#include "app/checks.h"
#include "app/control/client.h"

namespace quicedge::app {
namespace {

using Level = dataplane::Finding::Level;

std::string_view label_of(Level level) {
  if (level == Level::ok) return "ok";
  return level == Level::warning ? "warning" : "FAILED";
}

void print_settings(const dataplane::Settings& settings) {
  fmt::print("[dataplane]\ndriver = \"{}\"\ndevice = {}\n", name_of(settings.driver),
             boost::json::serialize(boost::json::string(settings.device)));
  if (settings.cores.empty()) {
    fmt::print("workers = {}\n", settings.workers);
  } else {
    fmt::print("cores = [{}]\n", fmt::join(settings.cores, ", "));
  }
}

// All that it prints is TOML, so that it can begin a file.
Exit suggest_dataplane() {
  const auto [settings, reason] = dataplane::suggest();
  fmt::print("# {}.\n", wire::printable(reason));
  print_settings(settings);
  for (const dataplane::Finding& finding : dataplane::examine(settings)) {
    if (finding.level != Level::ok) fmt::print("# {}\n", wire::printable(finding.sentence()));
  }
  return Exit::done;
}

}  // namespace

Exit doctor(const std::string& file) {
  if (file.empty()) return suggest_dataplane();
  const auto config = load_config(file);
  if (!config) return Exit::usage;

  const bool running = Channel::connect(find_control_socket(*config)).has_value();
  Exit status = Exit::done;
  for (const dataplane::Finding& finding : examine(*config, Purpose::doctor, running)) {
    fmt::print("{:8} {:11} {}.\n", label_of(finding.level), finding.subject, finding.text);
    if (!finding.fix.empty()) fmt::print("{:8} {:11} {}\n", "", "to fix:", finding.fix);
    if (finding.level == Level::failure) status = Exit::failed;
  }
  return status;
}

}  // namespace quicedge::app
