#pragma once

#include "balancer/server.h"
#include "http/client.h"
#include "proxy/upstream/request_queue.h"

namespace quicedge::proxy {

// The codec that speaks to the servers of a pool that takes requests.
const http::ClientCodec& codec_for(const balancer::PoolSettings& pool);

// One server as one worker knows it: its connections, its requests in flight and its failures.
class Upstream {
 public:
  // Counts a request as in flight at the server, for as long as it lasts.
  class Lease {
   public:
    // With `queue`, it owns one of the server's slots, and tells the queue when that is free.
    Lease(Upstream& upstream, RequestQueue* queue);
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;
    ~Lease();

   private:
    Upstream& upstream_;
    RequestQueue* queue_;
  };

  Upstream(http::ClientContext& context, unsigned worker, const http::ClientCodec& codec,
           std::shared_ptr<balancer::Server> server)
      : context_(context),
        server_(std::move(server)),
        traffic_(server_->traffic.of(worker)),
        connections_(codec.make_pool(context, server_->address, server_->host)),
        ejection_(server_->health.save().ejected_until),
        health_changes_(server_->health.changes()) {}

  const balancer::Server& server() const { return *server_; }
  http::ConnectionPool& connections() const { return *connections_; }

  balancer::Traffic::Counters& traffic() const { return traffic_; }
  size_t load() const { return traffic_.active.value(); }

  // For a server with max_requests. A slot that is taken must go to a Lease.
  bool has_free_slot(unsigned limit) const {
    return server_->slots_taken.load(std::memory_order_relaxed) < limit;
  }
  bool take_slot(unsigned limit);

  void record_success();
  void record_failure(const balancer::EjectionPolicy& policy, const char* static_text);
  bool is_ejected() const;
  // When it last became available, in any way; or the distant past.
  base::Instant available_since() const {
    return std::max(server_->health.changed_at(), readmitted_);
  }

  std::string cookie;  // the value of the pool's sticky cookie that leads here

 private:
  const http::ClientContext& context_;
  std::shared_ptr<balancer::Server> server_;
  balancer::Traffic::Counters& traffic_;
  std::unique_ptr<http::ConnectionPool> connections_;
  base::Instant readmitted_ = base::Instant::min();  // after its last ejection
  balancer::Ejection ejection_;
  uint32_t health_changes_;  // as of the last failure
};

}  // namespace quicedge::proxy
