#include "wire/host_name.h"

namespace quicedge::wire {

bool is_host_name(std::string_view name) {
  size_t label = 0;
  for (const char c : name) {
    if (c == '.' && label > 0) {
      label = 0;
      continue;
    }
    const bool letter = (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z');
    if (!(letter || (c >= '0' && c <= '9') || c == '-' || c == '_') || ++label > 63) return false;
  }
  return label > 0 && name.size() <= 253;
}

}  // namespace quicedge::wire
