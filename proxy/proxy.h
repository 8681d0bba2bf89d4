#pragma once

#include "base/poller.h"
#include "http/exchange.h"
#include "proxy/services.h"
#include "wire/tracer.h"

namespace quicedge::proxy {

struct ProxyContext;
struct WorkerRoutes;

// Answers one worker's requests by their routes. It outlives every Exchange that it starts.
// All calls but report() belong to the worker's thread.
class Proxy final : public http::RequestHandler {
 public:
  // Throws std::system_error if the process has no descriptor left.
  Proxy(base::TimerQueue& timers, wire::Tracer& tracer, unsigned worker, ProxyServices& services,
        std::shared_ptr<const ProxySnapshot> snapshot);
  ~Proxy() override;

  bool needs_proven_address(const http::Request& request) const override;
  std::unique_ptr<http::Exchange> start(http::Request&& request,
                                        http::Downstream& downstream) override;

  // Does the backends' I/O without blocking, and says whether there was any. Call it every turn,
  // after receiving and before sending. Work that arises later in the turn sets a timer.
  bool poll();
  // Whether answers have come that poll() has not read yet.
  bool is_behind() const;
  // For the worker's other sockets, whose tasks poll() runs too.
  base::Poller& poller() const;
  // Readable when poll() has work.
  int wake_descriptor() const;
  uint64_t socket_events() const;

  // Requests in flight end under the snapshot that they began with.
  void reconfigure(std::shared_ptr<const ProxySnapshot> snapshot);

  void report(base::MetricSink& sink) const;

 private:
  balancer::RouteTable::RequestMatch find_route(const http::Request& request) const;
  // Returns whether one of the route's rules has refused the request, and answered it.
  bool refuse(const http::Request& request, const ServedRoute& served,
              http::Downstream& downstream);

  void answer_without_tls(const http::Request& request, http::Downstream& downstream);

  std::unique_ptr<ProxyContext> context_;
  std::shared_ptr<WorkerRoutes> routes_;
};

}  // namespace quicedge::proxy
