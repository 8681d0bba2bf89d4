#pragma once

#include <stdexcept>

#include "dataplane/settings.h"

namespace quicedge::dataplane {

// Its text is one sentence for the operator, which includes the fix.
class DeviceError : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

// For a DPDK call that fails unexpectedly. `error` is an errno of either sign, or zero.
[[noreturn]] void throw_dpdk_error(const Settings& settings, std::string_view step, int error);

}  // namespace quicedge::dataplane
