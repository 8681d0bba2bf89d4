#include "dataplane/device/error.h"

#include <fmt/core.h>
#include <rte_errno.h>

namespace quicedge::dataplane {

void throw_dpdk_error(const Settings& settings, std::string_view step, int error) {
  const std::string cause = error == 0 ? "" : fmt::format(" ({})", rte_strerror(std::abs(error)));
  throw DeviceError(
      fmt::format("DPDK could not {} {}{}; set log_level = \"debug\" under [process] to see why.",
                  step, settings.device, cause));
}

}  // namespace quicedge::dataplane
