// The part of Flows that serves the trace and the connection log.
#include "passthrough/flows.h"

namespace quicedge::passthrough {

Flows::~Flows() {
  for (const auto& [flow, record] : records_) log_end(flow, record, "shutdown");
}

void Flows::announce(FlowNumber number, std::string_view event, std::string server_name,
                     wire::Version version) {
  Flow& flow = table_[number];
  const Destination& destination = *targets_[flow.server].destination;
  tracer_.step(flow.client, server_name, event, [&](base::JsonLine& line) {
    line.text("pool", destination.pool);
    line.text("server", destination.address.to_string());
    const wire::Endpoint source = is_local(flow)
                                      ? wire::Endpoint{destination.address.address, flow.port}
                                      : server_path(flow).local;
    line.text("nat_source", flow.port != 0 ? source.to_string() : "");
  });
  if (flow.recorded || !tracer_.wants_end(flow.client, server_name)) return;
  flow.recorded = base::had_memory_for(
      [&] { records_[number] = {std::move(server_name), version, clock_.now().steady}; });
}

void Flows::log_end(FlowNumber number, const FlowRecord& record, std::string_view cause) const {
  const Flow& flow = table_[number];
  const Destination& destination = *targets_[flow.server].destination;
  const base::Instant now = clock_.now().steady;
  tracer_.end(flow.client, record.server_name, [&](base::JsonLine& line) {
    line.text("mode", "passthrough");
    line.text("sni", record.server_name);
    line.text("version", record.version != wire::Version{} ? wire::to_string(record.version) : "");
    line.seconds("seconds", std::max(now - (Tick(now) - flow.last_seen) - record.began, {}));
    line.number("bytes_received", record.bytes_received);
    line.number("bytes_sent", record.bytes_sent);
    line.text("pool", destination.pool);
    line.text("server", destination.address.to_string());
    line.text("cause", cause);
    if (!flow.heard_server) {
      line.text("why", "the server never answered");
    } else if (!flow.answered) {
      line.text("why",
                "the client never answered the server: the return path is blocked, or the source "
                "address is forged");
    }
  });
}

}  // namespace quicedge::passthrough
