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
};

struct Stats {
  static constexpr std::array<std::string_view, 9> kEndings = {
      "peer",      "idle",           "handshake_timeout",
      "tls_error", "protocol_error", "useless_packets",
      "memory",    "shutdown",       "evicted"};
  template <typename T>
  using ByVersion = std::array<T, wire::kVersions.size()>;

  wire::Counter connections;  // closing ones too
  wire::Counter open_connections;
  wire::Counter half_open;
  wire::Counter open_requests;
  ByVersion<ByVersion<wire::Counter>> handshakes;  // by original, then negotiated version
  wire::Histogram handshake_time;
  wire::Counter deferred_handshakes;
  wire::Counter resumptions;
  wire::Counter early_data_accepted, early_data_refused, early_data_replayed;
  wire::Counter key_updates;
  wire::Counter migrations;
  std::array<wire::Counter, kEndings.size()> endings;

  void report(wire::MetricSink& sink) const;
};

}  // namespace quicedge::engine
