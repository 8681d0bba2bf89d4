#pragma once

#include <memory>

#include "dataplane/frame/rss.h"
#include "dataplane/settings.h"

namespace quicedge::dataplane {

// What is in force on an open device.
struct Features {
  enum class Xdp : uint8_t { none, native, generic };

  Driver driver{};
  std::string nic_driver;  // DPDK's or the kernel's
  unsigned mtu = 0;
  Xdp xdp = Xdp::none;
  bool zero_copy = false;
  bool rss = false;                          // clients are spread over several queues
  std::shared_ptr<const Rss> predicted_rss;  // null if we cannot tell how
  bool checksum_offload = false;
  unsigned max_segments = 1;  // datagrams that segmentation offload takes at once
  bool interrupts = false;    // a frame wakes a sleeping worker
  bool shared_with_host = false;

  std::string_view xdp_mode() const;
  std::string_view rss_mode() const;
  // For the log and `quicedge status`.
  std::string to_string() const;
};

}  // namespace quicedge::dataplane
