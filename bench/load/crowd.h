// Many HTTP/3 clients on one port, each at an address and port of its own.
#pragma once

#include "bench/load/frame_port.h"
#include "bench/load/session.h"

namespace quicedge::bench {

struct CrowdSettings {
  Requests requests;
  uint64_t connections = 1;  // in all
  uint64_t parallel = 1;     // at work at once
  uint64_t rate = 0;         // new ones a second; zero for no limit
  // Forgets each connection once it has gone quiet, without closing it: the server holds it, idle.
  bool leave_open = false;
  // Never sleeps. On one machine, it is the server that pays to wake its client.
  bool spin = false;
};

struct CrowdResult {
  base::Duration elapsed{};
  uint64_t started = 0;
  uint64_t finished = 0;
  uint64_t first_try = 0;  // finished, and no first flight was sent twice
  uint64_t retried = 0;    // finished, through a Retry
  Responses responses;
  std::vector<base::Duration> handshakes;  // until the server confirmed them, sorted
};

// Starts no connection or request after `duration`, and gives up 5 s later.
CrowdResult run(const CrowdSettings& settings, const Route& route, FramePort& port,
                base::Duration duration);

}  // namespace quicedge::bench
