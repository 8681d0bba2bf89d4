#pragma once

#include <memory>

#include "http/exchange.h"

namespace quicedge::http {

// Reads the HTTP/1.0 and 1.1 responses of one connection (RFC 9112), with Boost.Beast.
class ResponseParser {
 public:
  enum class Event : uint8_t {
    need_more,  // call again with what is left of the input, and more after it
    head,       // interim or final; after 101, the rest is no longer HTTP
    body,
    end,
    malformed,
  };

  static constexpr size_t kMaxHeadSize = size_t{64} << 10;

  ResponseParser();
  ~ResponseParser();

  // Before each response.
  void begin(bool answers_head_request);
  // Consumes from the front of `input`, taking at most `room` bytes of body.
  Event next(std::string_view& input, size_t room);
  // How many of the next bytes are known to be body, with no framing among them.
  uint64_t plain_body_left() const;
  // Whether the response is whole, if the stream ends here.
  bool ends_at_close() const;

  // After `head`. A Content-Length among the fields is single, and fit for the status.
  unsigned status() const;
  // After `head`, its fields; after `end`, the trailers. Names are in lower case.
  Fields& fields();
  // After `body`: a part of the input.
  std::string_view body() const;
  // After `end`. False if a head needed repair, since its server may have meant something else.
  bool keep_alive() const;

 private:
  class Message;

  Event read_head(std::string_view& input);
  Event read_body(std::string_view& input, size_t room);
  // Nothing if it has read one.
  std::optional<Event> read_chunk_header(std::string_view& input);

  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace quicedge::http
