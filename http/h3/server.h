#pragma once

#include "engine/quic/application.h"
#include "http/server.h"
#include "wire/error_names.h"

namespace quicedge::http {

namespace h3 {
struct Workspace;
}

// HTTP/3 for one worker's connections. Their requests go to the handler.
class Http3Server final : public engine::ApplicationProtocol, public Server {
 public:
  Http3Server(RequestHandler& handler, const Settings& settings);
  ~Http3Server();

  // RFC 9114 §7.2.4.2.
  uint64_t early_data_settings() const override;
  std::string error_name(uint64_t code) const override { return wire::http3_error_name(code); }
  std::unique_ptr<engine::Application> start(engine::ServerStreams& streams) override;

 private:
  std::unique_ptr<h3::Workspace> workspace_;
};

}  // namespace quicedge::http
