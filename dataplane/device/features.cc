#include "dataplane/device/features.h"

#include <fmt/format.h>

namespace quicedge::dataplane {

std::string_view Features::xdp_mode() const {
  constexpr std::array kNames = {"none", "native", "generic"};
  return kNames[static_cast<size_t>(xdp)];
}

std::string_view Features::rss_mode() const {
  if (!rss) return "off";
  return predicted_rss ? "predicted" : "on";
}

std::string Features::to_string() const {
  std::vector<std::string> parts = {fmt::format("{} on {}", name_of(driver), nic_driver),
                                    fmt::format("MTU {}", mtu)};
  const auto state = [&](std::string_view name, bool on) {
    parts.push_back(fmt::format("{} {}", name, on ? "on" : "off"));
  };
  if (xdp != Xdp::none) {
    parts.push_back(fmt::format("{} XDP", xdp_mode()));
    state("zero-copy", zero_copy);
  }
  state("RSS", rss);
  if (predicted_rss) parts.back() += " (NAT ports follow it)";
  state("checksum offload", checksum_offload);
  state("segmentation offload", max_segments > 1);
  state("receive interrupts", interrupts);
  if (shared_with_host) parts.emplace_back("shared with the host");
  return fmt::to_string(fmt::join(parts, ", "));
}

}  // namespace quicedge::dataplane
