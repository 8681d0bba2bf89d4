#include "app/command.h"

#include <fmt/core.h>

#include <fcntl.h>
#include <unistd.h>
#include "app/config/text.h"
#include "base/log.h"

namespace quicedge::app {

std::optional<config::Config> load_config(const std::string& file, config::Scope scope) {
  config::Problems problems(file);
  auto config = config::load(file, problems, scope);
  for (const std::string& line : problems.lines()) base::write_plain_line(line);
  return config;
}

void complain(std::string_view message) {
  std::fflush(stdout);
  base::write_plain_line(fmt::format("quicedge: {}", message));
}

void fill_standard_descriptors() {
  for (int number = STDIN_FILENO; number <= STDERR_FILENO; ++number) {
    if (fcntl(number, F_GETFD) < 0) open("/dev/null", O_RDWR);
  }
}

Exit check(const std::string& file) {
  if (!load_config(file)) return Exit::usage;
  fmt::print("{}: ok\n", config::without_controls(file));
  return Exit::done;
}

}  // namespace quicedge::app
