#pragma once

#include "bench/load/flood.h"

namespace quicedge::bench {

// One short-header packet for each of many connections.
class Flows final : public Flood {
 public:
  // The correct reply is the same payload arriving at `backend`, which is one of the sources.
  // Without a backend, it is the start of that payload sent back, as the bare loop does.
  Flows(const Route& route, const std::optional<wire::Endpoint>& backend, size_t count);

  // Plays both ends of each connection's first round trip, so that the balancer knows its IDs.
  // Throws std::runtime_error if some do not get through.
  void open(FramePort& port, const std::string& server_name) const;

 private:
  std::optional<size_t> answered_by(const wire::Datagram& datagram) const override;

  std::optional<wire::Endpoint> backend_;
};

}  // namespace quicedge::bench
