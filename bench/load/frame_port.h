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
  // Says that the frames in `block` will be sent many times, unchanged. Replaces an earlier block.
  virtual void expect_repeats(wire::Bytes /*block*/) {}
  // For a thread other than the one that opened it, before all else.
  virtual void enter_thread() {}
};

// The queues of one device. It decides which of them gets a frame, by the addresses and ports.
using Queues = std::vector<std::unique_ptr<FramePort>>;

// Packet sockets, which receive only ARP, neighbour discovery and what is addressed to `sources`.
Queues open_sockets(const std::string& interface, const Sources& sources, unsigned count);
// DPDK, as the client of the memif socket at `path`. Its rings hold 1,024 frames.
std::unique_ptr<FramePort> open_memif(const std::string& path);
// The same for overloading the server. The rings hold as many frames as the kernel keeps for the
// server's other drivers, and repeated frames are not copied.
std::unique_ptr<FramePort> open_deep_memif(const std::string& path);
// DPDK, on a NIC of its own.
Queues open_pci(const std::string& address, unsigned count);

}  // namespace quicedge::bench
