// The process's log. Writing to it takes a lock and may wait a moment, so workers never do.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string_view>

namespace quicedge::base {

enum class LogLevel : uint8_t { debug, info, warning, error, off };

// Sends the log to standard error, with timestamps unless the journal adds its own.
void start_log();
void set_log_level(LogLevel level);
// Drops the line if memory allocation fails.
void write_log(LogLevel level, fmt::string_view format, fmt::format_args arguments);
// Writes a line as it is, whatever the level. Unlike stdio, it never throws or waits for long.
void write_plain_line(std::string_view line);
// Those that standard error did not take.
uint64_t lost_log_lines();

template <typename... Arguments>
void log(LogLevel level, fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write_log(level, format, fmt::make_format_args(arguments...));
}

template <typename... Arguments>
void log_info(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write_log(LogLevel::info, format, fmt::make_format_args(arguments...));
}

template <typename... Arguments>
void log_warning(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write_log(LogLevel::warning, format, fmt::make_format_args(arguments...));
}

template <typename... Arguments>
void log_error(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
  write_log(LogLevel::error, format, fmt::make_format_args(arguments...));
}

}  // namespace quicedge::base
