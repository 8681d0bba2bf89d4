#pragma once

#include "http/exchange.h"
#include "http/settings.h"

namespace quicedge::http {

// Reads the HTTP/1.0 and 1.1 requests of one connection (RFC 9112), with Boost.Beast for their
// heads. It repairs nothing: what two servers might frame differently is malformed.
class RequestParser {
 public:
  enum class Event : uint8_t {
    need_more,  // call again with what is left of the input, and more after it
    head,
    body,
    end,  // after each head, also of a request that has ended with it
    malformed,
  };

  // What the head says besides the request itself.
  struct Options {
    bool keep_alive = false;
    bool expects_continue = false;
    std::string websocket_key;  // it asks for a WebSocket, and is in the form of RFC 8441
  };

  explicit RequestParser(const Settings& limits)
      : max_size_(limits.max_field_section), max_headers_(limits.max_headers) {}

  // Consumes from the front of `input`.
  Event next(std::string_view& input);
  // Null for a chunked one.
  std::optional<uint64_t> body_left() const;

  // After `head`. After `malformed` in a head, it has what was read and a refusal.
  Request& request() { return request_; }
  const Options& options() const { return options_; }
  // After `body`: a part of the input.
  std::string_view body() const { return body_; }
  // After `end`.
  const Fields& trailers() const { return trailers_; }

 private:
  enum class Stage : uint8_t { head, body, chunk_size, chunk, chunk_end, trailers };

  Event read_head(std::string_view& input);
  // These return the status that refuses the request, or zero.
  unsigned read_framing();
  unsigned read_target();
  void read_options();
  Event read_chunk_framing(std::string_view& input);
  Event read_trailers(std::string_view& input);
  // The size of the lines through the first empty one; zero if that is yet to come.
  size_t find_end(std::string_view input);

  const size_t max_size_, max_headers_;
  Stage stage_ = Stage::head;
  uint64_t left_ = 0;  // of the body or the chunk
  size_t searched_ = 0;
  Request request_;
  Options options_;
  std::string_view body_;
  Fields trailers_;
};

}  // namespace quicedge::http
