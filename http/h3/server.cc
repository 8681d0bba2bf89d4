#include "http/h3/server.h"

#include "http/h3/server_session.h"
#include "wire/alpn.h"

namespace quicedge::http {

Http3Server::Http3Server(RequestHandler& handler, const Settings& settings)
    : ApplicationProtocol(wire::kAlpnHttp3, {.no_error = h3::kNoError,
                                             .internal_error = h3::kInternalError,
                                             .excessive_load = h3::kExcessiveLoad}),
      Server(handler, settings),
      webtransport_(std::make_shared<h3::WebTransportCounters>()),
      workspace_(std::make_unique<h3::Workspace>()) {}

Http3Server::~Http3Server() = default;

// A ticket without this bit is from a release that offered a QPACK dynamic table, which its client
// may use in early data. Such a ticket still resumes its session.
uint64_t Http3Server::early_data_settings() const {
  constexpr uint64_t kNoDynamicTable = uint64_t{1} << 63;
  constexpr uint64_t kWebTransport = uint64_t{1} << 62;
  return kNoDynamicTable | (settings().webtransport ? kWebTransport : 0) |
         settings().max_field_section;
}

std::unique_ptr<engine::Application> Http3Server::start(engine::ServerStreams& streams) {
  return std::make_unique<h3::ServerSession>(*this, *workspace_, streams,
                                             settings().webtransport ? webtransport_ : nullptr);
}

void Http3Server::report(base::MetricSink& sink) const {
  Server::report(sink);
  webtransport_->report(sink);
}

}  // namespace quicedge::http
