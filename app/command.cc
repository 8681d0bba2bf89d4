#include "app/command.h"

#include <fmt/core.h>

#include "app/config/text.h"

namespace quicedge::app {

std::optional<config::Config> load_config(const std::string& file, config::Scope scope) {
  config::Problems problems(file);
  auto config = config::load(file, problems, scope);
  for (const std::string& line : problems.lines()) fmt::print(stderr, "{}\n", line);
  return config;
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
