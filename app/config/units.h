// Durations and sizes as text.
#pragma once

#include <optional>
#include <string>

#include "base/instant.h"

namespace quicedge::app::config {

std::optional<base::Duration> parse_duration(std::string_view text);
std::optional<size_t> parse_size(std::string_view text);

// In the largest unit that divides it, so that it parses back to the same value.
std::string format_duration(base::Duration duration);
std::string format_size(size_t bytes);

}  // namespace quicedge::app::config
