#pragma once

#include <string>
#include <vector>

#include "base/metrics.h"

namespace quicedge::balancer {

// The requests of one route, pool or server. Each worker counts its own, and any thread reads.
class Traffic {
 public:
  static constexpr std::array<std::string_view, 4> kStatusClasses = {"2xx", "3xx", "4xx", "5xx"};
  // RFC 9110 §15: a status past 599 is read as a server's error.
  static size_t class_of(unsigned status) { return std::min(status / 100, 5U) - 2; }

  struct alignas(64) Counters {
    std::array<base::Counter, kStatusClasses.size()> responses;
    base::Counter active;
    base::Counter request_bytes, response_bytes;  // of bodies
    base::Histogram latency;                      // until a response's headers

    void count_response(unsigned status, base::Duration wait) {
      responses[class_of(status)].add();
      latency.record(wait);
    }
  };

  struct Totals {
    std::array<uint64_t, kStatusClasses.size()> responses{};
    uint64_t requests = 0, active = 0, request_bytes = 0, response_bytes = 0;
    base::Duration latency{};  // of all requests together
  };

  explicit Traffic(unsigned workers) : workers_(workers) {}

  Counters& of(unsigned worker) { return workers_[worker]; }
  Totals totals() const;
  // `kind` begins the metrics' names. `second` is optional. Before the first response it leaves
  // out bytes and latency, so that a long configuration does not make a long list of zeros.
  void report(base::MetricSink& sink, const std::string& kind, base::Label first,
              base::Label second = {}) const;

 private:
  std::vector<Counters> workers_;
};

}  // namespace quicedge::balancer
