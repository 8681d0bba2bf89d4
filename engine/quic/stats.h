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
};

struct Stats {
  static constexpr std::array<std::string_view, 14> kEndings = {
      "peer",           "idle",           "handshake_timeout",
      "tls_error",      "protocol_error", "useless_packets",
      "memory",         "shutdown",       "evicted",
      "lifetime",       "stalled",        "prefix_connections",
      "prefix_buffers", "max_memory"};
  template <typename T>
  using ByVersion = std::array<T, wire::kVersions.size()>;

  base::Counter connections;  // closing ones too
  base::Counter open_connections;
  base::Counter half_open;
  ByVersion<ByVersion<base::Counter>> handshakes;  // by original, then negotiated version
  base::Histogram handshake_time;
  base::Counter deferred_handshakes;
  base::Counter resumptions;
  base::Counter early_data_accepted, early_data_refused, early_data_replayed;
  base::Counter key_updates;
  base::Counter migrations;
  base::Counter mtu_fallbacks;
  std::array<base::Counter, kEndings.size()> endings;

  void report(base::MetricSink& sink) const;
};

}  // namespace quicedge::engine
