#pragma once

#include "engine/quic/client.h"
#include "engine/quic/transport.h"

namespace quicedge::engine {

// A client's connection: setup, handling of Retry packets, and validation of the server.
class ClientTransport : public Transport {
 protected:
  ClientTransport(ClientSettings settings, const ServerTrust& trust, base::Instant now);

  // Takes callbacks() and parameters(), with any additions. Throws std::runtime_error.
  void open(const ngtcp2_callbacks& callbacks, const ngtcp2_transport_params& local);
  static ngtcp2_callbacks callbacks();
  static ngtcp2_transport_params parameters();
  int read(wire::Bytes datagram, base::Instant now);

  ClientSettings settings_;
  wire::ConnectionId dcid_;  // the Initial keys are derived from it
  wire::ConnectionId scid_;
  ClientResult findings_;  // filled in as the handshake proceeds

 private:
  bool offer_protocols();
  bool before_application_keys() override;

  ServerTrust trust_;
  base::Instant started_;
  bool server_checked_ = false;
};

}  // namespace quicedge::engine
