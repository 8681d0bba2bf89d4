#pragma once

#include "base/metrics.h"
#include "engine/peer.h"
#include "http/exchange.h"
#include "http/settings.h"

namespace quicedge::http {

// What one worker's server connections have in common, in every HTTP version.
class Server {
 public:
  Server(RequestHandler& handler, const Settings& settings)
      : handler_(handler), settings_(settings) {}

  // Open connections keep the settings that they began with.
  void configure(const Settings& settings) { settings_ = settings; }
  const Settings& settings() const { return settings_; }
  RequestHandler& handler() const { return handler_; }
  uint64_t next_connection_number() { return ++connections_; }

  // Tells the request of its client, and refuses it if its connection may not be used for its host
  // or if `admits()` is false.
  template <typename Admits>
  void describe_client(Request& request, const engine::Peer& peer, engine::ClientAuth auth,
                       Admits admits) {
    request.client = peer.address;
    request.version = peer.version;
    request.tls_version = peer.tls_version;
    request.server_name = peer.server_name;
    if (auth == engine::ClientAuth::checked) request.client_certificate = peer.certificate;
    if (auth == engine::ClientAuth::wrong_connection && request.refusal == 0) request.refusal = 421;
    if (request.refusal == 0 && !admits()) {
      refused_requests.add();
      request.refusal = 503;
    }
  }

  void report(base::MetricSink& sink) const;

  base::Counter open_requests, refused_requests, header_timeouts, send_timeouts, delayed_streams;

 private:
  RequestHandler& handler_;
  Settings settings_;
  uint64_t connections_ = 0;
};

}  // namespace quicedge::http
