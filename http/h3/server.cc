#include "http/h3/server.h"

#include "http/h3/session.h"
#include "wire/alpn.h"

namespace quicedge::http {

Http3Server::Http3Server(RequestHandler& handler, const Settings& settings)
    : ApplicationProtocol(wire::kAlpnHttp3, {.no_error = NGHTTP3_H3_NO_ERROR,
                                             .internal_error = NGHTTP3_H3_INTERNAL_ERROR,
                                             .excessive_load = NGHTTP3_H3_EXCESSIVE_LOAD}),
      handler_(handler),
      settings_(settings) {}

std::unique_ptr<engine::Application> Http3Server::start(engine::Streams& streams) {
  return std::make_unique<Session>(*this, streams);
}

void Http3Server::report(base::MetricSink& sink) const {
  sink.gauge("open_requests", "Request streams that are open.", {}, open_requests.value());
}

}  // namespace quicedge::http
