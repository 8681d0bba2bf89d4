// The one file that includes spdlog, whose headers take seconds to compile.
#include "base/log.h"

#include <spdlog/sinks/stdout_sinks.h>
#include <spdlog/spdlog.h>

#include "base/out_of_memory.h"

namespace quicedge::base {
namespace {

spdlog::level::level_enum to_spdlog(LogLevel level) {
  constexpr std::array kLevels = {spdlog::level::debug, spdlog::level::info, spdlog::level::warn,
                                  spdlog::level::err, spdlog::level::off};
  return kLevels[static_cast<size_t>(level)];
}

}  // namespace

void start_log() {
  spdlog::set_default_logger(spdlog::stderr_logger_mt("quicedge"));
  const bool stamped_by_journal = std::getenv("JOURNAL_STREAM") != nullptr;
  spdlog::set_pattern(stamped_by_journal ? "%l: %v" : "%Y-%m-%dT%H:%M:%S.%eZ %l: %v",
                      spdlog::pattern_time_type::utc);
}

void set_log_level(LogLevel level) {
  spdlog::set_level(to_spdlog(level));
}

void write_log(LogLevel level, fmt::string_view format, fmt::format_args arguments) {
  if (!spdlog::should_log(to_spdlog(level))) return;
  had_memory_for([&] {
    const std::string line = fmt::vformat(format, arguments);
    spdlog::default_logger_raw()->log(to_spdlog(level), spdlog::string_view_t(line));
  });
}

}  // namespace quicedge::base
