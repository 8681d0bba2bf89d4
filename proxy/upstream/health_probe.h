#pragma once

#include "balancer/health_scheduler.h"
#include "http/client.h"

namespace quicedge::proxy {

// One check of an HTTP server: a GET on a new connection, which a 2xx or 3xx status passes.
class HttpProbe final : public balancer::Probe, private base::Task, private http::ResponseReceiver {
 public:
  HttpProbe(http::ClientContext& context, balancer::HealthScheduler::Check& check);

 private:
  void run() override;

  size_t response_room() const override { return 0; }  // the status is all that counts
  void on_progress() override {}
  void on_body_sent(size_t /*count*/) override {}
  void on_interim(unsigned /*status*/, http::Fields& /*fields*/) override {}
  void on_head(unsigned status, http::Fields& /*fields*/) override { status_ = status; }
  void on_response_body(std::string_view /*data*/) override {}
  void on_response_end(http::Fields& /*trailers*/) override {}

  balancer::HealthScheduler::Check& check_;
  std::unique_ptr<http::ConnectionPool> connections_;
  std::unique_ptr<http::ClientExchange> exchange_;
  unsigned status_ = 0;
};

}  // namespace quicedge::proxy
