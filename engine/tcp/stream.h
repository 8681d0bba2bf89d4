#pragma once

#include <span>

#include "balancer/server.h"
#include "base/poller.h"
#include "crypto/tls_client.h"
#include "proxy/failure.h"

namespace quicedge::engine {

// A non-blocking byte stream to a backend: TCP or a Unix socket, with or without TLS. A call that
// the poller's events show to be useless makes no system call.
class BackendSocket {
 public:
  enum class Status : uint8_t { ok, blocked, ended, failed };
  struct Io {
    Status status;
    size_t count = 0;
  };

  // Begins to connect. `task` is scheduled whenever a blocked call is worth making again.
  BackendSocket(base::Poller& poller, base::Task& task, const balancer::Backend& backend,
                const crypto::TlsClientContext* tls);
  BackendSocket(const BackendSocket&) = delete;
  BackendSocket& operator=(const BackendSocket&) = delete;
  ~BackendSocket();

  void hand_to(base::Task& task) { readiness_.task = &task; }
  bool uses(const crypto::TlsClientContext* tls) const {
    return tls != nullptr ? ssl_ && tls->made(*ssl_) : !ssl_;
  }

  // Carries on with the connection and the handshake, until it says ok.
  Status establish();
  bool established() const { return state_ == State::open; }

  // Only an orderly close is `ended`: a reset is not, nor TLS without close_notify (RFC 9112 §9.8).
  Io read(std::span<char> out);
  // After `blocked`, the next call must begin with the same bytes.
  Io write(std::string_view data);
  Status end_writing();

  // Whether an idle stream is still open and silent. `ask_kernel` finds out what has happened
  // since the poller last looked, for a system call.
  bool is_quiet(bool ask_kernel);

  // After `failed`. The detail is static text.
  proxy::Failure failure() const { return failure_; }
  const char* detail() const { return detail_; }

 private:
  enum class State : uint8_t { failed, connecting, handshaking, open };

  void connect(const wire::ServerAddress& address);
  void start_tls(const crypto::TlsClientContext& tls, const std::string& host);
  Io receive(std::span<char> out);
  Io send(std::string_view data);
  Io tls_outcome(int result);
  Status fail(proxy::Failure failure, const char* detail);

  base::Poller& poller_;
  base::Descriptor socket_;
  base::Readiness readiness_;
  bssl::UniquePtr<SSL> ssl_;
  State state_ = State::failed;
  bool watched_ = false;
  bool was_reset_ = false;
  proxy::Failure failure_ = proxy::Failure::closed;
  const char* detail_ = "the connection was closed";
};

}  // namespace quicedge::engine
