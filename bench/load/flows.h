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

// The same for a balancer that routes by QUIC-LB into a GUE tunnel. The IDs are of configuration 0,
// with the 4-byte server ID 1, a 12-byte nonce, and a key whose every byte is 7.
class TunnelledFlows final : public Flood {
 public:
  // The correct reply is the same IP packet, in a UDP datagram for that address.
  TunnelledFlows(const Route& route, const wire::IpAddress& backend, size_t count);

  // Answers ARP for the backend. Throws std::runtime_error if no packet gets through.
  void open(FramePort& port) const;

 private:
  std::optional<size_t> answered_by(const wire::Datagram& datagram) const override;

  wire::IpAddress backend_;
};

}  // namespace quicedge::bench
