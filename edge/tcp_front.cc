#include "edge/tcp_front.h"

#include "http/h1/server.h"
#include "http/h2/server.h"
#include "wire/alpn.h"

namespace quicedge::edge {

TcpFront::TcpFront(const dataplane::WorkerContext& worker, engine::Context& context,
                   base::Poller& poller, http::Server& http,
                   const std::shared_ptr<const Settings>& settings)
    : context_(context),
      http_(http),
      settings_(settings),
      tunnels_{context.timers, poller},
      server_(context, poller, *this) {
  for (const dataplane::TcpPort& port : settings->tcp_ports) {
    if (port.listener)
      server_.listen(port.endpoint, base::Descriptor::duplicate(port.listener.get()));
    if (!port.tun) continue;
    const bool reads = bridges_.size() % worker.channel.workers() == worker.channel.self();
    bridges_.emplace_back(port, worker, poller, reads);
  }
}

bool TcpFront::take(wire::Bytes frame) {
  return std::ranges::any_of(bridges_,
                             [&](dataplane::TcpBridge& bridge) { return bridge.take(frame); });
}

void TcpFront::retire() {
  server_.drain();
  for (dataplane::TcpBridge& bridge : bridges_) bridge.stop_reading();
}

std::unique_ptr<engine::TcpApplication> TcpFront::pass_through(engine::TcpChannel& channel,
                                                               std::vector<std::string_view> alpn) {
  // A route for HTTP/3 stands for the versions over TCP too.
  alpn.push_back(wire::kAlpnHttp3);
  const auto [kind, route] =
      settings_->proxy->routing->routes.match_connection(channel.peer().server_name, alpn);
  if (kind != balancer::RouteTable::ConnectionMatch::Kind::passthrough) return nullptr;
  const balancer::ResolvedPool& pool = settings_->passthrough->pools.at(*route->pool);
  if (!pool.pool->settings().quic.tcp) return nullptr;
  if (!route->rules.access.admits(channel.peer().address.address)) {
    context_.stats.denied.add();
    channel.abort(engine::Ending::aborted);
  }
  return std::make_unique<passthrough::TcpTunnel>(tunnels_, channel, pool,
                                                  settings_->passthrough->seed);
}

std::unique_ptr<engine::TcpApplication> TcpFront::serve(engine::TcpChannel& channel,
                                                        std::string_view alpn) {
  return alpn == wire::kAlpnHttp2 ? http::serve_http2(http_, channel, context_.blocks)
                                  : http::serve_http1(http_, channel);
}

void TcpFront::report(base::MetricSink& sink) const {
  server_.report(sink);
  tunnels_.report(sink);
  for (const dataplane::TcpBridge& bridge : bridges_) bridge.report(sink);
}

}  // namespace quicedge::edge
