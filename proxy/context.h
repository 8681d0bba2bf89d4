#pragma once

#include "proxy/access_log.h"
#include "proxy/failure.h"
#include "proxy/log_format.h"
#include "base/poller.h"

namespace quicedge::engine {

struct ProxyCounters {
  std::array<wire::Counter, 4> responses;  // 2xx to 5xx
  wire::Counter cancelled;
  wire::Counter active;
  wire::Counter retries;
  wire::Counter connections_opened;
  wire::Counter connections_reused;
  std::array<wire::Counter, kFailures.size()> failures;
  wire::Histogram request_duration;
  wire::Histogram backend_latency;
};

// What the requests of one worker have in common.
struct ProxyContext {
  ProxyContext(TimerQueue& queue, std::shared_ptr<LogQueue> log_queue)
      : timers(queue), poller(queue), log(std::move(log_queue)) {}

  wire::Instant now() const { return timers.now().steady; }

  TimerQueue& timers;
  Poller poller;
  wire::Instant last_collected = wire::Instant::min();
  ProxyCounters counters;
  Calendar calendar;

  std::shared_ptr<LogQueue> log;
  std::optional<AccessLogSettings::Format> log_format;

  // Room that no request keeps beyond a call.
  std::string log_line;
  Fields own_fields;
  std::array<char, size_t{64} << 10> read_buffer;
};

}  // namespace quicedge::engine
