#include "app/command.h"

#include <fmt/core.h>

#include "app/config/text.h"

namespace quicedge::app {
namespace {

template <typename Load>
auto load_aloud(const std::string& file, Load load) {
  config::Problems problems(file);
  auto result = load(file, problems);
  for (const std::string& line : problems.lines()) fmt::print(stderr, "{}\n", line);
  return result;
}

}  // namespace

std::optional<config::Config> load_config(const std::string& file) {
  return load_aloud(file, config::load);
}

std::optional<negotiation::VersionSets> load_versions(const std::string& file) {
  return load_aloud(file, config::load_versions);
}

void complain(std::string_view message) {
  std::fflush(stdout);
  fmt::print(stderr, "quicedge: {}\n", message);
}

Exit check(const std::string& file) {
  if (!load_config(file)) return Exit::usage;
  fmt::print("{}: ok\n", config::without_controls(file));
  return Exit::done;
}

}  // namespace quicedge::app
