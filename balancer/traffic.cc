#include "balancer/traffic.h"

namespace quicedge::balancer {

Traffic::Totals Traffic::totals() const {
  Totals totals;
  for (const Counters& counters : workers_) {
    for (size_t i = 0; i < kStatusClasses.size(); ++i)
      totals.responses[i] += counters.responses[i].value();
    totals.active += counters.active.value();
    totals.request_bytes += counters.request_bytes.value();
    totals.response_bytes += counters.response_bytes.value();
    totals.latency += base::Duration(counters.latency.total_nanoseconds.value());
  }
  for (const uint64_t responses : totals.responses) totals.requests += responses;
  return totals;
}

void Traffic::report(base::MetricSink& sink, const std::string& kind, base::Label first,
                     base::Label second) const {
  const Totals sum = totals();
  for (size_t i = 0; i < kStatusClasses.size(); ++i) {
    sink.counter(kind + "_requests_total", "Requests answered, by the class of their status.",
                 {first, second, {"status", kStatusClasses[i]}}, sum.responses[i]);
  }
  sink.gauge(kind + "_requests_active", "Requests in flight.", {first, second}, sum.active);
  if (sum.requests == 0) return;
  for (const auto& [message, bytes] :
       {std::pair("request", sum.request_bytes), {"response", sum.response_bytes}}) {
    sink.counter(kind + "_body_bytes_total", "Bytes of the bodies of requests and responses.",
                 {first, second, {"message", message}}, bytes);
  }
  for (const Counters& counters : workers_) {
    sink.histogram(kind + "_latency_seconds",
                   "From a request's start until its response's headers.", {first, second},
                   counters.latency);
  }
}

}  // namespace quicedge::balancer
