#pragma once

#include "base/calendar.h"
#include "base/instant.h"
#include "base/json_line.h"
#include "http/exchange.h"
#include "proxy/settings.h"

namespace quicedge::proxy {

// What became of a request.
struct Outcome {
  unsigned status = 0;
  uint64_t bytes_received = 0;  // of body
  uint64_t bytes_sent = 0;
  base::Duration duration{};
  std::string_view route;
  bool shares_request_id = false;  // a backend or the client has been given it
  std::string_view pool;
  std::string_view server;
  unsigned tries = 0;
  std::string_view error;
};

// Appends one line. It is printable ASCII whatever the client sent.
void format_log_line(std::string& out, AccessLogSettings::Format format,
                     const http::Request& request, const Outcome& outcome, base::WallTime time,
                     base::Calendar& calendar);

// The members of a JSON line that follow the time and the client.
void describe_request(base::JsonLine& line, const http::Request& request, const Outcome& outcome);

}  // namespace quicedge::proxy
