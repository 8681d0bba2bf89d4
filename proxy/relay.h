#pragma once

#include "proxy/responder.h"
#include "proxy/upstream/worker_pool.h"

namespace quicedge::proxy {

// The policy for one proxied request: it chooses a server, times the attempt out, retries where
// that is safe, and records the outcome. The pool's codec does the rest.
//
// Calls from the client's side only buffer their data and schedule run(), which does all the I/O.
class Relay final : public http::Exchange,
                    private base::Task,
                    private http::ResponseReceiver,
                    private RequestQueue::Waiter {
 public:
  // `target` replaces the request's own, if there is one.
  Relay(ProxyContext& context, std::shared_ptr<WorkerRoutes> routes, const ServedRoute& route,
        http::Request&& request, const std::optional<std::string>& target,
        http::Downstream& downstream);
  ~Relay() override { leave_queue(); }

  void on_body(wire::Bytes data) override;
  void on_end(const http::Fields& trailers) override;
  void on_send_room() override;
  engine::SocketCapacity socket_capacity() override;
  bool wasted_a_connection() const override;

 private:
  void run() override;
  bool find_server();
  bool on_turn() override;
  bool choose_server();
  void begin_attempt();

  size_t response_room() const override { return responder_.send_room(); }
  wire::MutableBytes response_space(size_t size) override { return responder_.body_space(size); }
  void on_progress() override { last_progress_ = context_.now(); }
  void on_body_sent(size_t count) override;
  void on_interim(unsigned status, http::Fields& fields) override;
  void on_head(unsigned status, http::Fields& fields) override;
  void on_response_body(std::string_view data) override;
  void on_response_end(http::Fields& trailers) override { responder_.finish(trailers); }

  void set_timer();
  void on_timeout();
  void fail(Failure failure, const char* detail = "", bool stale_connection = false);
  void fail_for_memory();
  bool blames_server(Failure failure) const;
  bool may_retry(Failure failure) const;
  void close();

  // A WebSocket or a WebTransport session.
  bool is_tunnel() const { return !request_.protocol.empty(); }
  bool is_repeatable() const;
  const balancer::Rules& rules() const { return route_.route.rules; }
  const balancer::HttpOptions& options() const { return pool_.shared().settings().http; }

  ProxyContext& context_;
  std::shared_ptr<WorkerRoutes> routes_;  // owns the route and the pool
  const ServedRoute& route_;
  WorkerPool& pool_;
  http::Downstream& downstream_;
  http::Request request_;
  std::shared_ptr<Upstream> upstream_;    // outlives the exchange, and the responder that logs it
  std::optional<Upstream::Lease> lease_;  // on that, until the request leaves it
  std::vector<std::shared_ptr<Upstream>> failed_;
  const Affinity affinity_;
  std::unique_ptr<http::ClientExchange> exchange_;
  Responder responder_;
  base::Timer timer_;
  base::Instant last_progress_;
  std::optional<base::Instant> attempt_began_;  // set during an attempt
  std::optional<Failure> last_failure_;
  bool wants_new_connection_ = false;
  bool must_wait_ = false;        // by the last choose_server()
  bool client_was_slow_ = false;  // to read
  unsigned interim_count_ = 0;
};

}  // namespace quicedge::proxy
