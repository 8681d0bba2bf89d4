#include "http/server.h"

namespace quicedge::http {

void Server::report(base::MetricSink& sink) const {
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
