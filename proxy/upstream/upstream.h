#pragma once

#include "balancer/pool.h"
#include "engine/tcp/stream.h"
#include "http/h1/response_parser.h"
#include "proxy/context.h"

namespace quicedge::proxy {

class Upstream;

// One HTTP/1.1 connection. As a task, it watches itself while it is idle.
class BackendConnection final : private base::Task {
 public:
  BackendConnection(ProxyContext& context, Upstream& upstream, base::Task& user,
                    const crypto::TlsClientContext* tls);

  engine::BackendSocket socket;
  http::ResponseParser parser;
  bool reused = false;

 private:
  friend Upstream;
  void run() override;

  Upstream& upstream_;
  base::Timer expiry_;
};

// One backend as one worker knows it: its load, its failures and its idle connections.
class Upstream {
 public:
  enum class Reuse : uint8_t {
    freely,
    checked,  // for a request that could not be sent again
    never,
  };

  Upstream(ProxyContext& context, std::shared_ptr<balancer::Backend> backend)
      : context_(context), backend_(std::move(backend)) {}

  const balancer::Backend& backend() const { return *backend_; }
  size_t load() const { return load_; }
  bool is_ejected() const;

  // Every connection taken is given back, to be kept or closed.
  std::unique_ptr<BackendConnection> take(const balancer::SharedPool& pool, base::Task& user,
                                          Reuse reuse);
  void give_back(std::unique_ptr<BackendConnection> connection, const balancer::SharedPool& pool,
                 bool keep);

  void record_success();
  void record_failure(const balancer::SharedPool& pool, const char* detail);

 private:
  friend BackendConnection;
  void close_idle(const BackendConnection& connection);

  ProxyContext& context_;
  std::shared_ptr<balancer::Backend> backend_;
  std::vector<std::unique_ptr<BackendConnection>> idle_;  // the most recently used last
  size_t load_ = 0;
  balancer::Ejection ejection_;
  uint32_t health_changes_ = 0;  // as of the last failure
};

}  // namespace quicedge::proxy
