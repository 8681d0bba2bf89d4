#pragma once

#include "base/log_file.h"
#include "crypto/random.h"
#include "http/client.h"
#include "proxy/compression/compressor.h"
#include "proxy/failure.h"
#include "proxy/log_format.h"
#include "wire/tracer.h"

namespace quicedge::proxy {

struct ProxyCounters {
  std::array<base::Counter, 4> responses;  // 2xx to 5xx
  base::Counter cancelled;
  base::Counter active;
  base::Counter retries;
  base::Counter connections_opened;
  base::Counter connections_reused;
  std::array<base::Counter, kFailures.size()> failures;
  base::Histogram request_duration;
  base::Histogram backend_latency;
};

// What the requests of one worker have in common.
struct ProxyContext : http::ClientContext {
  ProxyContext(base::TimerQueue& queue, wire::Tracer& worker_tracer, unsigned worker_index,
               std::shared_ptr<base::LogQueue> log_queue)
      : ClientContext(queue),
        worker(worker_index),
        tracer(worker_tracer),
        log(std::move(log_queue)) {}

  const unsigned worker;
  base::Instant last_collected = base::Instant::min();
  base::Instant busy_until;
  ProxyCounters counters;
  base::Calendar calendar;
  crypto::RandomPool random;
  Compressors compressors{poller};

  wire::Tracer& tracer;
  std::shared_ptr<base::LogQueue> log;
  std::optional<AccessLogSettings::Format> log_format;

  // Scratch space, which no request keeps beyond a call.
  std::string log_line;
  http::Fields own_fields;
};

}  // namespace quicedge::proxy
