#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <memory>
#include <optional>
#include <utility>
#include <vector>
#include "base/descriptor.h"
#include "base/metrics.h"
#include "dataplane/settings.h"
#include "wire/bytes.h"

namespace quicedge::dataplane {

class Transmitter;
struct Queue;

// A process that has handed over the device in an upgrade, and is finishing its connections. It
// receives and sends their frames through us.
struct OldProcess {
  uint64_t name = 0;  // by which the service knows it
  int pid = 0;
  wire::MacAddress mac{};
  std::vector<wire::Endpoint> endpoints;
  std::vector<base::Descriptor> sockets;     // one for each of its workers
  std::atomic<uint64_t> closed_sockets = 0;  // a bit for each

  bool has_exited() const {
    return std::cmp_equal(std::popcount(closed_sockets.load()), sockets.size());
  }
};
using OldProcesses = std::vector<std::shared_ptr<OldProcess>>;

// One worker's links to them. Any worker may write to any socket, and one worker reads each.
class OldProcessLinks {
 public:
  OldProcessLinks(unsigned self, unsigned workers) : self_(self), workers_(workers) {}

  // Throws std::system_error.
  void set(OldProcesses processes);
  bool empty() const { return processes_.empty(); }
  // Its index, for forward().
  std::optional<uint32_t> find(uint64_t name) const;

  // Sends a copy to one of that process's workers. False if there is no room.
  bool forward(uint32_t index, unsigned worker, wire::MutableBytes frame);
  // Transmits what they have sent, and says whether there was anything.
  bool relay(const Queue& queue, Transmitter& transmitter);
  // Readable when relay() has work, or -1.
  int descriptor() const { return epoll_.get(); }

  void report(base::MetricSink& sink) const;

 private:
  const unsigned self_;
  const unsigned workers_;
  OldProcesses processes_;
  base::Descriptor epoll_;
  base::Counter forwarded_, relayed_;
};

}  // namespace quicedge::dataplane
