#pragma once

#include "base/metrics.h"
#include "wire/version.h"

namespace quicedge::engine {

// Why a connection ended.
enum class Ending : uint8_t {
  peer,
  idle,
  handshake_timeout,
  tls_error,
  protocol_error,
  useless_packets,
  memory,
  shutdown,
  evicted,
  lifetime,
  stalled,
  prefix_connections,
  prefix_buffers,
  max_memory,
  peer_tls_error,
  aborted,  // over TCP, there is no other way to give up a response
};

// Why a handshake failed, as far as the server can tell.
enum class HandshakeFailure : uint8_t {
  alpn,
  unknown_name,
  certificate_expired,
  certificate_rejected,
  client_certificate,
  unanswered,
  other,
};

struct HandshakeFailureName {
  std::string_view label;
  std::string_view explanation;
};

inline constexpr std::array<HandshakeFailureName, 7> kHandshakeFailures = {{
    {"alpn", "the client offers no application protocol (ALPN) that this name serves"},
    {"unknown_name", "no certificate covers the name that the client asked for"},
    {"certificate_expired",
     "the certificate has expired or is not valid yet, by our clock or the client's"},
    {"certificate_rejected",
     "the client does not trust the certificate; check its chain and the client's authorities"},
    {"client_certificate", "the client certificate is missing, or client_ca does not accept it"},
    {"unanswered",
     "the client never acknowledged a packet of ours: the return path is blocked, or the source "
     "address is forged"},
    {"other", ""},
}};

struct Stats {
  static constexpr std::array<std::string_view, 16> kEndings = {
      "peer",           "idle",           "handshake_timeout",
      "tls_error",      "protocol_error", "useless_packets",
      "memory",         "shutdown",       "evicted",
      "lifetime",       "stalled",        "prefix_connections",
      "prefix_buffers", "max_memory",     "peer_tls_error",
      "aborted"};
  template <typename T>
  using ByVersion = std::array<T, wire::kVersions.size()>;

  base::Counter connections;  // closing ones too
  base::Counter open_connections;
  base::Counter half_open;
  base::Counter denied;
  ByVersion<ByVersion<base::Counter>> handshakes;  // by original, then negotiated version
  base::Histogram handshake_time;
  base::Counter deferred_handshakes;
  base::Counter resumptions;
  base::Counter early_data_accepted, early_data_refused, early_data_replayed;
  base::Counter ech_decrypted, ech_unknown_key;
  base::Counter compressed_certificates;
  base::Counter key_updates;
  base::Counter migrations, preferred_address_moves;
  base::Counter mtu_fallbacks;
  base::Counter mtu_reductions;
  std::array<base::Counter, kEndings.size()> endings;
  std::array<base::Counter, kHandshakeFailures.size()> failed_handshakes;

  void report(base::MetricSink& sink) const;
};

}  // namespace quicedge::engine
