#include "http/h3/server.h"

#include "http/h3/server_session.h"
#include "wire/alpn.h"

namespace quicedge::http {

Http3Server::Http3Server(RequestHandler& handler, const Settings& settings)
    : ApplicationProtocol(wire::kAlpnHttp3, {.no_error = h3::kNoError,
                                             .internal_error = h3::kInternalError,
                                             .excessive_load = h3::kExcessiveLoad}),
      handler_(handler),
      settings_(settings),
      workspace_(std::make_unique<h3::Workspace>()) {}

Http3Server::~Http3Server() = default;

// A ticket without this bit is from a release that offered a QPACK dynamic table, which its client
// may use in early data. Such a ticket still resumes its session.
uint64_t Http3Server::early_data_settings() const {
  constexpr uint64_t kNoDynamicTable = uint64_t{1} << 63;
  return kNoDynamicTable | settings_.max_field_section;
}

std::unique_ptr<engine::Application> Http3Server::start(engine::ServerStreams& streams) {
  return std::make_unique<h3::ServerSession>(*this, *workspace_, streams);
}

void Http3Server::report(base::MetricSink& sink) const {
  sink.gauge("open_requests", "Request streams that are open.", {}, open_requests.value());
  sink.counter("refused_requests_total", "Requests that got 503, by the limit that was reached.",
               {{"bound", "prefix_requests"}}, refused_requests.value());
  constexpr std::string_view kHelp = "Requests reset because their client stalled, by timeout.";
  sink.counter("request_timeouts_total", kHelp, {{"timeout", "header_timeout"}},
               header_timeouts.value());
  sink.counter("request_timeouts_total", kHelp, {{"timeout", "send_timeout"}},
               send_timeouts.value());
  sink.counter("delayed_streams_total",
               "Times that a client had to wait for a new stream, because of cancel_rate.", {},
               delayed_streams.value());
}

}  // namespace quicedge::http
