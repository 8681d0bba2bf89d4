#pragma once

#include "balancer/health_scheduler.h"
#include "http/client.h"

namespace quicedge::proxy {

// One check of an HTTP server: on a new connection, a GET that a 2xx or 3xx status passes, or a
// call of the gRPC health service.
class HttpProbe final : public balancer::Probe, private base::Task, private http::ResponseReceiver {
 public:
  HttpProbe(http::ClientContext& context, balancer::HealthScheduler::Check& check);

 private:
  void run() override;
  bool is_grpc() const { return check_.settings().grpc_service.has_value(); }
  void judge_grpc();

  size_t response_room() const override;
  void on_progress() override {}
  void on_body_sent(size_t /*count*/) override {}
  void on_interim(unsigned /*status*/, http::Fields& /*fields*/) override {}
  void on_head(unsigned status, http::Fields& fields) override;
  void on_response_body(std::string_view data) override { body_ += data; }
  void on_response_end(http::Fields& trailers) override;

  balancer::HealthScheduler::Check& check_;
  std::unique_ptr<http::ConnectionPool> connections_;
  std::unique_ptr<http::ClientExchange> exchange_;
  unsigned status_ = 0;
  std::string body_;
  std::string grpc_status_;
};

}  // namespace quicedge::proxy
