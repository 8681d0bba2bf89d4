#pragma once

#include "base/poller.h"
#include "dataplane/service.h"
#include "dataplane/tcp/ports.h"

namespace quicedge::dataplane {

// One worker's way between the device and a TcpPort's tun interface. Every worker writes to that,
// and one reads from it, so that a connection's packets stay in order.
class TcpBridge final : private base::Task {
 public:
  // Throws std::bad_alloc.
  TcpBridge(const TcpPort& port, const WorkerContext& worker, base::Poller& poller, bool reads);
  ~TcpBridge();

  // Takes a frame that the parser has checked. Returns whether it was for this port: TCP, or an
  // ICMP error about what the port has sent.
  bool take(wire::Bytes frame);
  // For a process that has been replaced.
  void stop_reading();
  void report(base::MetricSink& sink) const;

 private:
  void run() override;
  void send(wire::MutableBytes space, size_t size);
  bool quotes_our_packet(wire::Bytes icmp) const;
  std::atomic_ref<uint64_t> hop_toward(const wire::IpAddress& client) const;

  const TcpPort& port_;
  const wire::MacAddress mac_;
  const std::function<void(wire::Bytes)> send_frame_;
  wire::DropCounters& drops_;
  base::Poller& poller_;
  base::Readiness readiness_{.task = this};
  bool reads_;
  base::Counter received_, sent_;
};

}  // namespace quicedge::dataplane
