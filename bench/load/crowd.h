// Many HTTP/3 clients on one FramePort, each with its own IP address and UDP port.
#pragma once

#include "bench/load/frame_port.h"
#include "bench/load/session.h"

namespace quicedge::bench {

inline constexpr std::chrono::milliseconds kHeadStart{200};

struct CrowdSettings {
  Requests requests;
  uint64_t connections = 1;  // in total
  uint64_t parallel = 1;     // active at once
  uint64_t rate = 0;         // new connections per second; zero for no limit
  // Discards each connection once it is idle, without closing it, so that the server keeps it open.
  bool leave_open = false;
  // Busy-polls. When both run on one machine, waking a sleeping client costs the server CPU time.
  bool spin = false;
  // Closes the connections when the time is up, without waiting for their responses.
  bool abandon = false;
  // Connections that open first, and then make a request every 2 ms until the end. The others begin
  // after kHeadStart.
  uint64_t steady = 0;
  bool use_token = false;  // the others present one that a steady connection was given
  // Every second connection goes to this server instead, which has the same MAC address.
  std::optional<wire::Endpoint> second_target;

  // One thread's part of the work.
  CrowdSettings share(unsigned number, unsigned shares) const;
};

struct CrowdResult {
  base::Duration elapsed{};
  uint64_t started = 0;
  uint64_t finished = 0;
  uint64_t first_try = 0;  // finished, and no first flight was sent twice
  uint64_t retried = 0;    // finished, after a Retry packet
  uint64_t resumed = 0;    // finished, on a resumed session
  uint64_t body_bytes = 0;
  uint64_t second_body_bytes = 0;  // those of them that came from the second target
  Responses responses;
  Responses steady;                        // their times are sorted
  std::vector<base::Duration> handshakes;  // times until handshake confirmation, sorted
  base::Duration slowest{};                // from the start of a connection to its last response

  // Adds another thread's.
  void merge(const CrowdResult& part);
};

// Starts no connection or request after `duration`, and gives up 5 s later.
CrowdResult run(const CrowdSettings& settings, const Route& route, FramePort& port,
                base::Duration duration);

}  // namespace quicedge::bench
