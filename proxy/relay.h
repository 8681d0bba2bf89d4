#pragma once

#include "http/h1/request_writer.h"
#include "proxy/responder.h"
#include "proxy/upstream/worker_pool.h"

namespace quicedge::proxy {

// One request relayed to a pool, through as many tries as are safe. Calls from the client's side
// only take note and schedule run(), which does all the I/O.
class Relay final : public http::Exchange, private base::Task {
 public:
  // `target` replaces the request's own, if there is one.
  Relay(ProxyContext& context, std::shared_ptr<WorkerRoutes> routes, const balancer::Route& route,
        http::Request&& request, const std::optional<std::string>& target,
        http::Downstream& downstream);
  ~Relay() override;

  void on_body(wire::Bytes data) override;
  void on_end(const http::Fields& trailers) override;
  void on_send_room() override;

 private:
  void run() override;
  bool begin_try();
  void write_request();
  void read_response();
  void consume(std::string_view input);
  // These say whether to go on reading from the same connection.
  bool parse(std::string_view& input);
  bool on_head();
  bool accept_websocket(http::Fields& fields);
  void on_close(engine::BackendSocket::Status status);

  void set_timer();
  void on_timeout();
  void fail(Failure failure, const char* detail = "");
  void fail_for_memory();
  bool may_retry(Failure failure) const;
  void release_connection(bool keep);
  void close();

  bool is_websocket() const { return !websocket_key_.empty(); }
  bool is_repeatable() const;
  const balancer::HttpOptions& options() const { return pool_.shared().settings().http; }

  ProxyContext& context_;
  std::shared_ptr<WorkerRoutes> routes_;  // owns the route and the pool
  const balancer::Route& route_;
  WorkerPool& pool_;
  http::Downstream& downstream_;
  http::Request request_;
  std::string websocket_key_;
  http::Upload upload_;
  std::shared_ptr<Upstream> upstream_;  // before the responder, whose last log line names it
  std::vector<std::shared_ptr<Upstream>> failed_;
  Responder responder_;
  base::Timer timer_;
  base::Instant last_progress_;
  std::optional<Failure> last_failure_;
  bool wants_new_connection_ = false;
  unsigned interim_count_ = 0;

  struct Try {
    std::unique_ptr<BackendConnection> connection;
    base::Instant started;
    std::string unparsed;  // read, but too little to parse or too much for the client
    bool heard = false;
    bool writing = true;
    bool tunnel = false;
  } try_;
};

}  // namespace quicedge::proxy
