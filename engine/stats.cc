#include "engine/stats.h"

namespace quicedge::engine {

void Stats::report(base::MetricSink& sink) const {
  sink.gauge("connections", "Connections, including those that are closing.", {},
             connections.value());
  sink.gauge("half_open_connections", "Connections whose handshake is not complete.", {},
             half_open.value());
  sink.counter("denied_connections_total", "Connections that an allow or deny list refused.", {},
               denied.value());

  for (const wire::VersionSpec& original : wire::kVersions) {
    for (const wire::VersionSpec& negotiated : wire::kVersions) {
      sink.counter("handshakes_total", "Handshakes completed, by original and negotiated version.",
                   {{"original", original.name}, {"negotiated", negotiated.name}},
                   handshakes[index_of(original)][index_of(negotiated)].value());
    }
  }
  sink.histogram("handshake_duration_seconds",
                 "Time from complete first flight to handshake completion.", {}, handshake_time);
  sink.counter("handshake_limit_turns_total", "Event loop iterations that left handshakes queued.",
               {}, deferred_handshakes.value());
  sink.counter("resumptions_total", "Handshakes that resumed a session.", {}, resumptions.value());

  const auto early_data = [&](std::string_view result, const base::Counter& counter) {
    sink.counter("early_data_total", "ClientHellos that offered 0-RTT, by result.",
                 {{"result", result}}, counter.value());
  };
  early_data("accepted", early_data_accepted);
  early_data("refused", early_data_refused);
  early_data("replayed", early_data_replayed);

  constexpr std::string_view kEchHelp = "Handshakes with an Encrypted ClientHello, by result.";
  sink.counter("ech_hellos_total", kEchHelp, {{"result", "decrypted"}}, ech_decrypted.value());
  sink.counter("ech_hellos_total", kEchHelp, {{"result", "unknown_key"}}, ech_unknown_key.value());
  sink.counter("compressed_certificates_total", "Certificate chains that were sent compressed.", {},
               compressed_certificates.value());

  sink.counter("key_updates_total", "Key updates initiated by quicedge.", {}, key_updates.value());
  sink.counter("migrations_total", "New client addresses that were validated.", {},
               migrations.value());
  sink.counter("preferred_address_moves_total", "Connections that moved to a preferred address.",
               {}, preferred_address_moves.value());
  sink.counter("mtu_fallbacks_total", "Times that a path stopped carrying large packets.", {},
               mtu_fallbacks.value());
  sink.counter("mtu_reductions_total", "Times that an ICMP message lowered a connection's MTU.", {},
               mtu_reductions.value());
  for (size_t i = 0; i < kHandshakeFailures.size(); ++i) {
    sink.counter("failed_handshakes_total", "Handshakes that failed, by cause.",
                 {{"cause", kHandshakeFailures[i].label}}, failed_handshakes[i].value());
  }
  for (size_t i = 0; i < kEndings.size(); ++i) {
    sink.counter("closed_connections_total", "Connections that ended, by cause.",
                 {{"cause", kEndings[i]}}, endings[i].value());
  }
}

}  // namespace quicedge::engine
