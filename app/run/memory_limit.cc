#include "app/run/memory_limit.h"

#include <unistd.h>

#include <algorithm>
#include <filesystem>
#include <fstream>

namespace quicedge::app {
namespace {

namespace fs = std::filesystem;

// In a container, the mount may begin at the process's own group. Then only `mount` itself exists.
size_t lowest_limit(const fs::path& mount, fs::path group, const char* name) {
  size_t lowest = SIZE_MAX;
  for (group = group.relative_path();; group = group.parent_path()) {
    size_t bytes = 0;
    if (std::ifstream(mount / group / name) >> bytes) lowest = std::min(lowest, bytes);
    if (group.empty()) return lowest;
  }
}

}  // namespace

size_t memory_limit() {
  size_t limit = static_cast<size_t>(sysconf(_SC_PHYS_PAGES)) * sysconf(_SC_PAGESIZE);
  const fs::path mounts = "/sys/fs/cgroup";
  std::ifstream groups("/proc/self/cgroup");
  // Each line is "ID:CONTROLLERS:PATH". That of cgroup v2 names no controllers.
  for (std::string id, controllers, path; std::getline(groups, id, ':') &&
                                          std::getline(groups, controllers, ':') &&
                                          std::getline(groups, path);) {
    if (controllers.empty()) {
      limit = std::min({limit, lowest_limit(mounts, path, "memory.max"),
                        lowest_limit(mounts, path, "memory.high")});
    } else if (controllers.find("memory") != std::string::npos) {
      limit = std::min(limit, lowest_limit(mounts / controllers, path, "memory.limit_in_bytes"));
    }
  }
  return limit;
}

}  // namespace quicedge::app
