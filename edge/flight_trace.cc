#include "edge/flight_trace.h"

#include <fmt/format.h>
#include "engine/stats.h"
#include "wire/error_names.h"
#include "wire/host_name.h"

namespace quicedge::edge {

namespace {

using negotiation::FirstFlight;
using Decision = negotiation::Verdict::Decision;

std::string name_in(const FirstFlight* flight) {
  return flight != nullptr ? wire::canonical_host(flight->hello.server_name.value_or("")) : "";
}

void trace_flight(wire::Tracer& tracer, const FirstFlight& flight, const std::string& name) {
  const bool was_captured = tracer.is_captured(flight.path.remote);
  tracer.step(flight.path.remote, name, "first_flight", [&](base::JsonLine& line) {
    constexpr std::array kTokens = {"", "retry", "new_token"};
    line.text("listener", flight.path.local.to_string());
    line.text("sni", name);
    line.text("ech", to_string(flight.hello.ech));
    line.text("alpn", fmt::format("{}", fmt::join(flight.hello.alpn, ",")));
    line.text("version", flight.original->name);
    line.text("token", kTokens[static_cast<size_t>(flight.proof.kind)]);
    line.number("datagrams", flight.datagrams.size());
  });
  for (size_t i = 0; !was_captured && i < flight.datagrams.size(); ++i) {
    tracer.datagram(wire::Tracer::Direction::received, flight.path, flight.datagrams[i].payload);
  }
}

void trace_close(wire::Tracer& tracer, const wire::Endpoint& client, const std::string& name,
                 const negotiation::Refusal& refusal) {
  tracer.step(client, name, "refused", [&](base::JsonLine& line) {
    line.text("closed_by", "quicedge");
    line.text("error", wire::transport_error_name(static_cast<uint64_t>(refusal.error)));
    line.text("reason", refusal.reason);
    if (refusal.error != wire::TransportError::tls_no_application_protocol) return;
    const auto& failure =
        engine::kHandshakeFailures[static_cast<size_t>(engine::HandshakeFailure::alpn)];
    line.text("handshake_failure", failure.label);
    line.text("why", failure.explanation);
  });
}

}  // namespace

void trace_verdict(wire::Tracer& tracer, const wire::Path& path, wire::Bytes first_bytes,
                   const negotiation::Verdict& verdict) {
  const FirstFlight* flight = verdict.flight.get();
  const std::string name = name_in(flight);
  if (!tracer.follows(path.remote, name)) return;
  if (flight != nullptr) trace_flight(tracer, *flight, name);

  const auto stateless = [&](std::string_view event) {
    tracer.step(path.remote, name, event, [&](base::JsonLine& line) {
      line.text("version",
                wire::to_string(wire::Version{wire::Reader(first_bytes.subspan(1)).u32()}));
      line.text("reason", verdict.reason);
    });
  };
  switch (verdict.decision) {
    case Decision::incomplete: return stateless("waiting");
    case Decision::version_negotiation: return stateless("version_negotiation");
    case Decision::retry: return stateless("retry");
    case Decision::drop: return stateless("dropped");
    case Decision::close:
      return trace_close(tracer, path.remote, name, {verdict.error, verdict.reason});
    case Decision::accept: break;
  }
  tracer.step(path.remote, name, "route", [&](base::JsonLine& line) {
    line.text("mode", flight->route.passthrough_pool ? "passthrough" : "terminated");
    line.text("version", wire::to_string(*flight->negotiated));
  });
}

void trace_refusal(wire::Tracer& tracer, const FirstFlight& flight,
                   const negotiation::Refusal& refusal) {
  trace_close(tracer, flight.path.remote, name_in(&flight), refusal);
}

}  // namespace quicedge::edge
