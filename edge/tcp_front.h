#pragma once

#include "dataplane/tcp/bridge.h"
#include "edge/settings.h"
#include "engine/tcp/server.h"
#include "http/server.h"
#include "passthrough/tcp_tunnel.h"

namespace quicedge::edge {

// What the dispatcher is for datagrams, this is for one worker's TCP clients: it gives each
// connection to passthrough, HTTP/2 or HTTP/1.1.
class TcpFront final : private engine::TcpProtocols {
 public:
  // `settings` is the dispatcher's own pointer, which follows the reloads.
  TcpFront(const dataplane::WorkerContext& worker, engine::Context& context, base::Poller& poller,
           http::Server& http, const std::shared_ptr<const Settings>& settings);

  // Returns whether the frame was for the kernel's TCP.
  bool take(wire::Bytes frame);
  // The new process carries the frames from now on.
  void retire();
  engine::TcpServer& server() { return server_; }
  void report(base::MetricSink& sink) const;

 private:
  bool passes_any_through() const override { return settings_->passthrough->has_tcp; }
  std::unique_ptr<engine::TcpApplication> pass_through(engine::TcpChannel& channel,
                                                       std::vector<std::string_view> alpn) override;
  std::unique_ptr<engine::TcpApplication> serve(engine::TcpChannel& channel,
                                                std::string_view alpn) override;
  base::Duration send_timeout() const override { return http_.settings().send_timeout; }

  engine::Context& context_;
  http::Server& http_;
  const std::shared_ptr<const Settings>& settings_;
  passthrough::TcpTunnelContext tunnels_;
  std::list<dataplane::TcpBridge> bridges_;
  engine::TcpServer server_;
};

}  // namespace quicedge::edge
