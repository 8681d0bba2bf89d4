#pragma once

#include "balancer/server.h"
#include "http/client.h"

namespace quicedge::proxy {

// The codec that speaks to the servers of a pool that takes requests.
const http::ClientCodec& codec_for(const balancer::PoolSettings& pool);

// One server as one worker knows it: its connections, its requests in flight and its failures.
class Upstream {
 public:
  Upstream(http::ClientContext& context, const http::ClientCodec& codec,
           std::shared_ptr<balancer::Server> server)
      : context_(context),
        server_(std::move(server)),
        connections_(codec.make_pool(context, server_->address, server_->host)),
        ejection_(server_->health.save().ejected_until),
        health_changes_(server_->health.changes()) {}

  const balancer::Server& server() const { return *server_; }
  http::ConnectionPool& connections() const { return *connections_; }

  void begin_request() { ++load_; }
  void end_request() { --load_; }
  size_t load() const { return load_; }

  void record_success();
  void record_failure(const balancer::EjectionPolicy& policy, const char* static_text);
  bool is_ejected() const;

 private:
  const http::ClientContext& context_;
  std::shared_ptr<balancer::Server> server_;
  std::unique_ptr<http::ConnectionPool> connections_;
  size_t load_ = 0;
  balancer::Ejection ejection_;
  uint32_t health_changes_;  // as of the last failure
};

}  // namespace quicedge::proxy
