#pragma once

#include "balancer/pool.h"
#include "engine/tcp/application.h"
#include "engine/tcp/stream.h"

namespace quicedge::passthrough {

struct TcpTunnelContext {
  base::TimerQueue& timers;
  base::Poller& poller;
  base::Counter opened, failures;

  void report(base::MetricSink& sink) const;
};

// Passes a client's TCP connection, still encrypted, to one of a `quic` pool's servers.
class TcpTunnel final : public engine::TcpApplication, private base::Task {
 public:
  // `seed` is the pool's for hashing.
  TcpTunnel(TcpTunnelContext& context, engine::TcpChannel& client, balancer::ResolvedPool pool,
            uint64_t seed);

  bool wants_input() const override { return upload_.size() < kBuffer; }
  void on_data(std::string_view data) override { upload_.push(data); }
  void on_end_of_input() override { client_ended_ = true; }
  void maintain() override;
  base::Instant deadline() const override;
  // We cannot see its requests, so it goes on until the process gives up waiting.
  void shut_down(engine::Ending /*cause*/) override {}
  engine::Holdings holdings() override;

 private:
  static constexpr size_t kBuffer = size_t{64} << 10;

  void run() override { client_.wake(); }
  bool connect();
  void carry();

  TcpTunnelContext& context_;
  engine::TcpChannel& client_;
  const balancer::ResolvedPool pool_;
  const uint64_t hash_;
  std::vector<size_t> tried_;  // the last is the present one
  crypto::TlsSession no_session_;
  std::optional<engine::TcpStream> server_;
  base::ByteQueue upload_;
  base::Instant moved_;
  bool client_ended_ = false, told_server_ = false, server_ended_ = false;
};

}  // namespace quicedge::passthrough
