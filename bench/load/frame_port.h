#pragma once

#include <memory>

#include "base/instant.h"
#include "bench/load/route.h"

namespace quicedge::bench {

inline constexpr size_t kBatch = 32;

// Sends and receives complete Ethernet frames. The factories throw std::runtime_error.
class FramePort {
 public:
  virtual ~FramePort() = default;

  virtual wire::MacAddress mac() const = 0;
  // Takes at most kBatch frames. Returns how many were sent, counting from the first.
  virtual size_t send(std::span<const wire::Bytes> frames) = 0;
  // Returns at most kBatch frames, which are valid until the next call.
  virtual std::span<const wire::Bytes> receive() = 0;
  // Returns when a frame has come, at `until`, or earlier.
  virtual void wait(base::Instant until) = 0;
};

// A packet socket, which receives only ARP and what is addressed to `sources`.
std::unique_ptr<FramePort> open_socket(const std::string& interface, const Sources& sources);
// DPDK, as the client of the memif socket at `path`. Its rings hold 1,024 frames; or, if `deep`, as
// many as the kernel keeps for the server's other drivers.
std::unique_ptr<FramePort> open_memif(const std::string& path, bool deep);
// DPDK, on a NIC of its own.
std::unique_ptr<FramePort> open_pci(const std::string& address);

}  // namespace quicedge::bench
