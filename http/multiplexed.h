// What the clients of HTTP/2 and HTTP/3 have in common: an exchange is a stream on a connection
// that many share.
#pragma once

#include "http/request_body.h"

namespace quicedge::http {

class MultiplexedConnection;

// How much of a response a server may send ahead of its reader.
inline constexpr uint32_t kResponseWindow = 256 << 10;

// One attempt at a request. Its connection fills it in, and then schedules `task`.
struct ClientStream {
  static constexpr size_t kMaxInterimResponses = 16;
  struct Head {
    unsigned status = 0;
    Fields fields;
  };

  const Fields& request;  // with its pseudo-headers
  RequestBody& body;
  base::Task& task;
  bool is_tunnel = false;  // an extended CONNECT
  h3::WebTransportSession* webtransport = nullptr;

  MultiplexedConnection* connection = nullptr;  // null once the stream has closed
  std::optional<int64_t> id;                    // none while it waits for the server's SETTINGS
  bool reused = false;                          // the connection was open before
  bool began = false;                           // the server may have processed some of the request
  bool reset_by_server = false;
  bool progressed = false;  // in a way that its body does not show

  std::vector<Head> interim;
  Head head;
  bool has_head = false;
  base::ByteQueue data;
  Fields trailers;
  bool ended = false;
  std::optional<ClientFailure> failure;  // after whatever has arrived
};

// For a MultiplexedPool. `buffered` is how much of a request's body its connection may hold.
std::unique_ptr<ClientExchange> make_multiplexed_exchange(const RequestHead& head,
                                                          std::string_view scheme, size_t buffered);

}  // namespace quicedge::http
