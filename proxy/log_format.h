#pragma once

#include "base/instant.h"
#include "http/exchange.h"
#include "proxy/settings.h"

namespace quicedge::proxy {

// The present second in the forms that we write, in UTC whatever the locale.
class Calendar {
 public:
  struct Second {
    std::string http;      // "Sun, 06 Nov 1994 08:49:37 GMT"
    std::string iso;       // "1994-11-06T08:49:37"
    std::string combined;  // "06/Nov/1994:08:49:37 +0000"
  };

  const Second& at(base::WallTime time);

 private:
  std::optional<std::chrono::sys_seconds> cached_;
  Second second_;
};

// What became of a request.
struct Outcome {
  unsigned status = 0;
  uint64_t bytes_received = 0;  // of body
  uint64_t bytes_sent = 0;
  base::Duration duration{};
  std::string_view pool;
  std::string_view server;
  unsigned tries = 0;
  std::string_view error;
};

// Appends one line. It is printable ASCII whatever the client sent.
void format_log_line(std::string& out, AccessLogSettings::Format format,
                     const http::Request& request, const Outcome& outcome, base::WallTime time,
                     Calendar& calendar);

}  // namespace quicedge::proxy
