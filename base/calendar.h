#pragma once

#include <optional>
#include <string>
#include "base/instant.h"

namespace quicedge::base {

// The present second in the forms that we write, in UTC whatever the locale.
class Calendar {
 public:
  struct Second {
    std::string http;      // "Sun, 06 Nov 1994 08:49:37 GMT"
    std::string iso;       // "1994-11-06T08:49:37"
    std::string combined;  // "06/Nov/1994:08:49:37 +0000"
  };

  const Second& at(WallTime time);

 private:
  std::optional<std::chrono::sys_seconds> cached_;
  Second second_;
};

}  // namespace quicedge::base
