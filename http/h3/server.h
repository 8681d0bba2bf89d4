#pragma once

#include "engine/quic/application.h"
#include "http/server.h"
#include "wire/error_names.h"

namespace quicedge::http {

namespace h3 {
struct WebTransportCounters;
struct Workspace;
}  // namespace h3

// HTTP/3 for one worker's connections. Their requests go to the handler.
class Http3Server final : public engine::ApplicationProtocol, public Server {
 public:
  Http3Server(RequestHandler& handler, const Settings& settings);
  ~Http3Server();

  // RFC 9114 §7.2.4.2.
  uint64_t early_data_settings() const override;
  bool uses_all_stream_kinds() const override { return settings().webtransport; }
  std::string error_name(uint64_t code) const override { return wire::http3_error_name(code); }
  std::unique_ptr<engine::Application> start(engine::ServerStreams& streams) override;

  void report(base::MetricSink& sink) const;

 private:
  std::shared_ptr<h3::WebTransportCounters> webtransport_;  // backends' connections outlive this
  std::unique_ptr<h3::Workspace> workspace_;
};

}  // namespace quicedge::http
