#pragma once

#include <sys/types.h>
#include <filesystem>
#include <string>

namespace quicedge::app::config {

// Names the user who may not read the file, and the command that would let them.
std::string advice_on_access(const std::filesystem::path& file, uid_t user);

// Whether that user could open the file for reading. Only root can ask this of another user.
bool is_readable_by(const std::filesystem::path& file, uid_t user);

}  // namespace quicedge::app::config
