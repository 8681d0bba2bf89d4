#pragma once

#include <span>

#include "base/poller.h"
#include "crypto/tls_client.h"
#include "engine/tcp/socket_capacity.h"
#include "wire/server_address.h"

namespace quicedge::engine {

// Whether a socket has failed to connect for lack of something on this host. Takes an errno value.
bool is_our_shortage(int error);

// A non-blocking connection over TCP or a Unix socket, with or without TLS. It makes no
// system call that the poller's events show would block.
class TcpStream {
 public:
  // Without this limit, the kernel takes megabytes for a peer that does not read.
  static constexpr int kMaxUnsent = 128 << 10;

  enum class Status : uint8_t { ok, blocked, ended, failed };
  enum class Error : uint8_t { no_resources, connect_failed, tls_failed, closed };
  struct Io {
    Status status;
    size_t count = 0;
  };

  // Begins to connect. `task` is scheduled whenever a blocked call is worth making again.
  // With `tls`, the server's certificate must match `host`, and `session` is resumed and replaced.
  TcpStream(base::Poller& poller, base::Task& task, const wire::ServerAddress& address,
            const std::string& host, const crypto::TlsClientContext* tls,
            crypto::TlsSession& session);
  // Takes a connection that has been accepted.
  TcpStream(base::Poller& poller, base::Task& task, base::Descriptor socket);
  TcpStream(const TcpStream&) = delete;
  TcpStream& operator=(const TcpStream&) = delete;
  ~TcpStream();

  // For one that was accepted. Returns null if there is no memory; else establish() must follow.
  SSL* start_tls(SSL_CTX* context);
  // Gives up a handshake to which nothing has been written, so that all its input is read again.
  // That is possible from keep_input() until the first write.
  void keep_input() { keeps_input_ = true; }
  void abandon_tls();
  SSL* tls() const { return ssl_.get(); }
  // Without TLS: makes the next read() begin with these bytes.
  void unread(std::string_view data);

  void hand_to(base::Task& task) { readiness_.task = &task; }
  bool uses(const crypto::TlsClientContext* tls) const {
    return tls != nullptr ? ssl_ && tls->made(*ssl_) : !ssl_;
  }

  // The kernel is to fail the connection once what was written has waited so long for the peer.
  void limit_silence(base::Duration limit);

  // Continues connecting and the TLS handshake. Call it until it returns ok.
  Status establish();
  bool established() const { return state_ == State::open; }
  bool resumed_tls() const;

  // Only an orderly close is `ended`: a reset is not, nor TLS without close_notify (RFC 9112 §9.8).
  Io read(std::span<char> out);
  // The same, for what may be the end of a short response. The kernel acknowledges two segments as
  // soon as they are read, with a packet that costs as much as the request's. So these bytes stay
  // in the socket until the next write() has carried the acknowledgement, or until acknowledge().
  Io read_unacknowledged(std::span<char> out);
  // Call it before waiting for more: the peer may be waiting too (RFC 896).
  void acknowledge();
  // After `blocked`, the next call must begin with the same bytes.
  Io write(std::string_view data);
  Status end_writing();

  // Whether an idle stream is still open and silent. With `ask_kernel`, a system call also finds
  // what has happened since the poller last looked.
  bool is_quiet(bool ask_kernel);

  // Makes the next read() ask the kernel, whatever the poller has seen.
  void expect_input() { readiness_.readable = true; }

  bool may_have_input() const;
  bool has_failed() const { return readiness_.failed; }
  // What the kernel still holds for the peer.
  size_t unacknowledged() const;
  void reset_on_close();

  // The kernel enlarges the receive buffer of a socket that is read quickly.
  SocketCapacity capacity();

  // After `failed`. The detail is static text.
  Error error() const { return error_; }
  const char* detail() const { return detail_; }

 private:
  enum class State : uint8_t { failed, connecting, handshaking, open };

  struct FreeSsl {
    void operator()(SSL* ssl) const;
  };

  void connect(const wire::ServerAddress& address);
  void use_tls(SSL* tls);
  Io receive_buffered(std::span<char> out);
  Io receive(std::span<char> out, int flags = 0);
  Io send(std::string_view data);
  Io tls_outcome(int result);
  Status fail(Error error, const char* detail);

  base::Poller& poller_;
  crypto::TlsUser user_;
  base::Descriptor socket_;
  base::Readiness readiness_;
  std::unique_ptr<SSL, FreeSsl> ssl_;
  std::string input_;  // received, and read as far as input_read_
  size_t input_read_ = 0;
  bool keeps_input_ = false;
  size_t peeked_ = 0;                          // bytes that were read, and are still in the socket
  size_t receive_buffer_ = size_t{128} << 10;  // the kernel's default, until it is asked
  size_t read_since_asked_ = 0;
  bool is_tcp_ = false;
  State state_ = State::failed;
  bool watched_ = false;
  bool was_reset_ = false;
  Error error_ = Error::closed;
  const char* detail_ = "the connection was closed";
};

}  // namespace quicedge::engine
