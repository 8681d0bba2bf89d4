#pragma once

#include "base/metrics.h"
#include "engine/quic/application.h"
#include "http/exchange.h"
#include "http/settings.h"
#include "wire/error_names.h"

namespace quicedge::http {

namespace h3 {
struct Workspace;
}

// HTTP/3 for one worker's connections. Their requests go to the handler.
class Http3Server final : public engine::ApplicationProtocol {
 public:
  Http3Server(RequestHandler& handler, const Settings& settings);
  ~Http3Server();

  // Open connections keep the settings that they began with.
  void configure(const Settings& settings) { settings_ = settings; }
  const Settings& settings() const { return settings_; }
  RequestHandler& handler() const { return handler_; }
  void report(base::MetricSink& sink) const;

  // RFC 9114 §7.2.4.2.
  uint64_t early_data_settings() const override;
  std::string error_name(uint64_t code) const override { return wire::http3_error_name(code); }
  std::unique_ptr<engine::Application> start(engine::ServerStreams& streams) override;

  uint64_t next_connection_number() { return ++connections_; }

  base::Counter open_requests, refused_requests, header_timeouts, send_timeouts, delayed_streams;

 private:
  RequestHandler& handler_;
  Settings settings_;
  uint64_t connections_ = 0;
  std::unique_ptr<h3::Workspace> workspace_;
};

}  // namespace quicedge::http
