// The interface between a server of any HTTP version and whatever answers its requests.
//
// No call on a Downstream calls back into the Exchange, or destroys it: such effects come later,
// from the worker's loop. Every call may therefore be made at any time, within start() too.
//
// Calls in either direction may throw std::bad_alloc, but abort(), release() and send_room() do
// not. If a Downstream has thrown, abort() must follow.
#pragma once

#include <memory>
#include <string>

#include "engine/tcp/socket_capacity.h"
#include "http/field_list.h"
#include "wire/address.h"
#include "wire/version.h"

namespace quicedge::http {

namespace h3 {
class WebTransportSession;
}

enum class Version : uint8_t { http10, http11, http2, http3 };

struct VersionNames {
  std::string_view protocol;  // as in a request line
  std::string_view via;       // RFC 9110 §7.6.3
};

constexpr VersionNames names_of(Version version) {
  constexpr std::array<VersionNames, 4> kNames = {{{"HTTP/1.0", "1.0 quicedge"},
                                                   {"HTTP/1.1", "1.1 quicedge"},
                                                   {"HTTP/2.0", "2 quicedge"},
                                                   {"HTTP/3.0", "3 quicedge"}}};
  return kNames[static_cast<size_t>(version)];
}

// A request's head, with its pseudo-header fields as the client sent them.
struct Request {
  std::string method;
  std::string scheme;
  std::string authority;  // from the host field, if there was no :authority
  std::string path;
  std::string protocol;  // of an extended CONNECT (RFC 9220)
  Fields fields;
  bool ended = false;  // the stream ended with the head; on_end() will not be called

  wire::Endpoint client;
  uint64_t connection = 0;  // tells the client connections of one worker apart; never zero
  wire::Version version{};  // of QUIC
  Version http_version = Version::http3;
  std::string_view tls_version = "TLSv1.3";  // static text; empty without TLS
  uint16_t https_port = 0;                   // without TLS: where the same listener has it
  std::string server_name;                   // the connection's SNI, canonical
  bool early_data = false;                   // the handshake is not complete (RFC 8470)
  wire::Buffer client_certificate;           // DER, verified; or empty
  // Set if it opens a WebTransport session. It outlives the Exchange.
  h3::WebTransportSession* webtransport = nullptr;
  // Not zero if the server has already refused the request (421, 431, 503): answer with this
  // status.
  unsigned refusal = 0;
  std::optional<std::array<char, 32>> id;  // the handler's own

  size_t memory() const {
    return fields.memory() + method.size() + scheme.size() + authority.size() + path.size() +
           protocol.size();
  }
  std::string_view id_text() const { return id ? std::string_view(id->data(), id->size()) : ""; }
};

// The client's side of one request.
class Downstream {
 public:
  virtual void send_interim(unsigned status, const Fields& fields) = 0;
  virtual void send_head(unsigned status, const Fields& fields) = 0;
  // Copies all of `data`. Callers keep within send_room().
  virtual void send_body(wire::Bytes data) = 0;
  // The same without a copy: `owner` keeps the bytes in place for as long as they are needed. These
  // may exceed send_room().
  virtual void send_shared_body(wire::Bytes data, std::shared_ptr<const void>&& /*owner*/) {
    send_body(data);
  }
  // Space for up to `size` bytes, or none. If the next call is send_body() with the start of this
  // space, that makes no copy.
  virtual wire::MutableBytes body_space(size_t /*size*/) { return {}; }
  // Ends a whole response. A client that is still uploading is told to stop (RFC 9114 §4.1).
  virtual void finish(const Fields& trailers = {}) = 0;
  // Resets the stream, so that the client cannot take a partial response for a complete one.
  virtual void abort() = 0;

  // How much more body to take now. After it was zero, Exchange::on_send_room() follows.
  virtual size_t send_room() const = 0;
  // Whether the client would take more of the response, but other responses are sent first.
  virtual bool waits_its_turn() const { return false; }
  // Lets the client send `count` more bytes of body, in place of some that on_body() gave.
  virtual void release(size_t count) = 0;

 protected:
  ~Downstream() = default;
};

// The answering side of one request. It is destroyed when the stream is gone, which before
// finish() or abort() means that the client cancelled. Its destructor must not use the Downstream.
class Exchange {
 public:
  virtual ~Exchange() = default;

  // The view lasts for the call. What is not yet released is bounded by the stream's window.
  virtual void on_body(wire::Bytes data) = 0;
  virtual void on_end(const Fields& trailers) = 0;
  virtual void on_send_room() = 0;

  // The most that the kernel may hold for it: of the request, and of the response.
  virtual engine::SocketCapacity socket_capacity() { return {}; }
  // Whether its client has made it give up a backend connection, even if the response is whole.
  virtual bool wasted_a_connection() const { return false; }
};

class RequestHandler {
 public:
  virtual ~RequestHandler() = default;

  // Whether a request must wait for the end of the handshake, which proves the client's address.
  virtual bool needs_proven_address(const Request& /*request*/) const { return false; }
  // May return null if it has already called finish() or abort().
  virtual std::unique_ptr<Exchange> start(Request&& request, Downstream& downstream) = 0;
};

}  // namespace quicedge::http
