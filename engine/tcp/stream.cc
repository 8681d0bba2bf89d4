#include "engine/tcp/stream.h"

#include <linux/sockios.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

#include <cstring>

#include "base/out_of_memory.h"

namespace quicedge::engine {
namespace {

constexpr size_t kReadAhead = size_t{33} << 10;  // two records

int to_bio_result(BIO* bio, TcpStream::Io io, void (*set_retry)(BIO*)) {
  BIO_clear_retry_flags(bio);
  if (io.status == TcpStream::Status::blocked) set_retry(bio);
  if (io.status == TcpStream::Status::ended) return 0;
  return io.status == TcpStream::Status::ok ? static_cast<int>(io.count) : -1;
}

}  // namespace

// The last two mean that no local port is free.
bool is_our_shortage(int error) {
  return error == EMFILE || error == ENFILE || error == ENOBUFS || error == ENOMEM ||
         error == ENOSPC || error == EADDRINUSE || error == EADDRNOTAVAIL;
}

TcpStream::TcpStream(base::Poller& poller, base::Task& task, const wire::ServerAddress& address,
                     const std::string& host, const crypto::TlsClientContext* tls,
                     crypto::TlsSession& session)
    : poller_(poller), user_{&session}, readiness_{.task = &task} {
  connect(address);
  if (tls != nullptr && state_ != State::failed) use_tls(tls->new_client(host, user_));
}

TcpStream::TcpStream(base::Poller& poller, base::Task& task, base::Descriptor socket)
    : poller_(poller),
      socket_(std::move(socket)),
      readiness_{.writable = true, .task = &task},
      is_tcp_(true) {
  watched_ = poller_.watch(socket_.get(), readiness_);
  if (!watched_) throw std::bad_alloc();
  state_ = State::open;
}

void TcpStream::FreeSsl::operator()(SSL* ssl) const {
  SSL_free(ssl);
}

TcpStream::~TcpStream() {
  acknowledge();  // or closing would reset the connection
  // An orderly close would leave what the peer has not taken in the kernel, beyond any budget.
  if (state_ == State::open && !readiness_.writable) reset_on_close();
  if (watched_) poller_.forget(socket_.get());
}

void TcpStream::reset_on_close() {
  const linger at_once{.l_onoff = 1, .l_linger = 0};
  setsockopt(socket_.get(), SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
}

size_t TcpStream::unacknowledged() const {
  int bytes = 0;
  return ioctl(socket_.get(), SIOCOUTQ, &bytes) == 0 ? bytes : 0;
}

void TcpStream::connect(const wire::ServerAddress& address) {
  union {
    sockaddr any;
    sockaddr_in6 ip;
    sockaddr_un local;
  } peer{.local = {.sun_family = AF_UNIX}};
  socklen_t length = sizeof peer.local;
  if (address.kind == wire::ServerAddress::Kind::unix_socket) {
    address.name.copy(peer.local.sun_path, sizeof peer.local.sun_path - 1);
  } else {
    length = address.endpoint.to_sockaddr(peer.any);
  }

  socket_ =
      base::Descriptor(socket(peer.any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  is_tcp_ = peer.any.sa_family != AF_UNIX;
  if (socket_ && is_tcp_) {
    const int on = 1;
    setsockopt(socket_.get(), IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    setsockopt(socket_.get(), IPPROTO_TCP, TCP_NOTSENT_LOWAT, &kMaxUnsent, sizeof kMaxUnsent);
  }
  watched_ = socket_ &&
             (::connect(socket_.get(), &peer.any, length) == 0 || errno == EINPROGRESS) &&
             poller_.watch(socket_.get(), readiness_);
  if (watched_) {
    state_ = State::connecting;
  } else {
    fail(is_our_shortage(errno) ? Error::no_resources : Error::connect_failed,
         strerrordesc_np(errno));
  }
}

SSL* TcpStream::start_tls(SSL_CTX* context) {
  state_ = State::handshaking;
  use_tls(SSL_new(context));
  if (state_ == State::failed) return nullptr;
  SSL_set_accept_state(ssl_.get());
  return ssl_.get();
}

void TcpStream::abandon_tls() {
  ssl_.reset();
  state_ = State::open;
  input_read_ = 0;
  keeps_input_ = false;
}

void TcpStream::unread(std::string_view data) {
  input_.replace(0, std::exchange(input_read_, 0), data);
}

void TcpStream::use_tls(SSL* tls) {
  ssl_.reset(tls);
  // BoringSSL's own socket BIO would raise SIGPIPE, and knows nothing of readiness.
  static const BIO_METHOD* const kMethod = [] {
    BIO_METHOD* method = BIO_meth_new(0, "stream");
    BIO_meth_set_read(method, [](BIO* bio, char* out, int size) {
      auto& self = *static_cast<TcpStream*>(BIO_get_data(bio));
      return to_bio_result(bio, self.receive_buffered({out, static_cast<size_t>(size)}),
                           BIO_set_retry_read);
    });
    BIO_meth_set_write(method, [](BIO* bio, const char* data, int size) {
      auto& self = *static_cast<TcpStream*>(BIO_get_data(bio));
      return to_bio_result(bio, self.send({data, static_cast<size_t>(size)}), BIO_set_retry_write);
    });
    BIO_meth_set_ctrl(
        method, [](BIO*, int command, long, void*) -> long { return command == BIO_CTRL_FLUSH; });
    return method;
  }();

  BIO* bio = ssl_ ? BIO_new(kMethod) : nullptr;
  if (bio == nullptr) {
    state_ = State::failed;
    fail(Error::no_resources, "cannot start TLS");
    return;
  }
  BIO_set_data(bio, this);
  BIO_set_init(bio, 1);
  SSL_set_bio(ssl_.get(), bio, bio);
}

void TcpStream::limit_silence(base::Duration limit) {
  const unsigned milliseconds = limit / std::chrono::milliseconds(1);
  if (!is_tcp_) return;
  setsockopt(socket_.get(), IPPROTO_TCP, TCP_USER_TIMEOUT, &milliseconds, sizeof milliseconds);
}

TcpStream::Status TcpStream::establish() {
  if (state_ == State::connecting) {
    if (!readiness_.writable) return Status::blocked;
    if (readiness_.failed) {
      int error = 0;
      socklen_t size = sizeof error;
      getsockopt(socket_.get(), SOL_SOCKET, SO_ERROR, &error, &size);
      return fail(Error::connect_failed, strerrordesc_np(error));
    }
    state_ = ssl_ ? State::handshaking : State::open;
  }
  if (state_ == State::handshaking) {
    const Status status = tls_outcome(SSL_do_handshake(ssl_.get())).status;
    if (status == Status::blocked) return status;
    if (status != Status::ok) {
      // Some servers abort on a session that they cannot resume.
      if (user_.session != nullptr) user_.session->forget();
      const long verdict = SSL_get_verify_result(ssl_.get());
      const bool refused = verdict != X509_V_OK && verdict != X509_V_ERR_INVALID_CALL;
      return fail(Error::tls_failed, refused ? X509_verify_cert_error_string(verdict) : detail_);
    }
    state_ = State::open;
  }
  return state_ == State::open ? Status::ok : Status::failed;
}

bool TcpStream::resumed_tls() const {
  return ssl_ && SSL_session_reused(ssl_.get());
}

TcpStream::Io TcpStream::read(std::span<char> out) {
  if (!ssl_) return input_.empty() ? receive(out) : receive_buffered(out);
  return tls_outcome(SSL_read(ssl_.get(), out.data(), static_cast<int>(out.size())));
}

TcpStream::Io TcpStream::read_unacknowledged(std::span<char> out) {
  if (ssl_ || !is_tcp_) return read(out);
  const Io io = receive(out, MSG_PEEK);
  peeked_ += io.count;
  return io;
}

void TcpStream::acknowledge() {
  if (peeked_ == 0) return;
  // On TCP, MSG_TRUNC discards the bytes. Sanitizers would take recv() to write them to address 0.
  syscall(SYS_recvfrom, socket_.get(), nullptr, std::exchange(peeked_, 0), MSG_TRUNC, nullptr,
          nullptr);
}

TcpStream::Io TcpStream::write(std::string_view data) {
  if (!ssl_) return send(data);
  return tls_outcome(SSL_write(ssl_.get(), data.data(), static_cast<int>(data.size())));
}

TcpStream::Status TcpStream::end_writing() {
  if (ssl_) {
    const int result = SSL_shutdown(ssl_.get());
    if (result < 0) return tls_outcome(result).status;
  }
  shutdown(socket_.get(), SHUT_WR);
  return Status::ok;
}

bool TcpStream::is_quiet(bool ask_kernel) {
  if (ask_kernel) expect_input();
  char byte = 0;
  return read({&byte, 1}).status == Status::blocked;
}

SocketCapacity TcpStream::capacity() {
  if (is_tcp_ && read_since_asked_ >= receive_buffer_) {
    int bytes = 0;
    socklen_t size = sizeof bytes;
    if (getsockopt(socket_.get(), SOL_SOCKET, SO_RCVBUF, &bytes, &size) == 0) {
      receive_buffer_ = static_cast<size_t>(bytes);
    }
    read_since_asked_ = 0;
  }
  return {.sending = size_t{2} * kMaxUnsent, .receiving = receive_buffer_};  // with bytes in flight
}

bool TcpStream::may_have_input() const {
  return readiness_.readable || input_read_ < input_.size() ||
         (ssl_ && SSL_has_pending(ssl_.get()));
}

// TLS asks for each record's header and then for its body. One system call serves both.
TcpStream::Io TcpStream::receive_buffered(std::span<char> out) {
  if (input_read_ == input_.size()) {
    std::array<char, kReadAhead> buffer;
    const Io io = receive(buffer);
    if (io.status != Status::ok) return io;
    if (!base::had_memory_for([&] { input_.append(buffer.data(), io.count); })) {
      return {fail(Error::no_resources, "there is no memory")};
    }
  }
  const size_t count = input_.copy(out.data(), out.size(), input_read_);
  input_read_ += count;
  if (input_read_ == input_.size() && !keeps_input_) {
    std::string().swap(input_);
    input_read_ = 0;
  }
  return {Status::ok, count};
}

TcpStream::Io TcpStream::receive(std::span<char> out, int flags) {
  if (!readiness_.readable) return {Status::blocked};
  acknowledge();
  const ssize_t count = recv(socket_.get(), out.data(), out.size(), flags);
  if (count > 0) {
    read_since_asked_ += static_cast<size_t>(count);
    // A short read has emptied the socket, but the end of the stream would bring no second event.
    readiness_.readable = static_cast<size_t>(count) == out.size() || readiness_.hung_up;
    return {Status::ok, static_cast<size_t>(count)};
  }
  if (count == 0) return {was_reset_ ? Status::failed : Status::ended};
  if (errno != EAGAIN) return {fail(Error::closed, strerrordesc_np(errno))};
  readiness_.readable = false;
  return {Status::blocked};
}

TcpStream::Io TcpStream::send(std::string_view data) {
  keeps_input_ = false;
  if (!readiness_.writable) return {Status::blocked};
  const ssize_t count = ::send(socket_.get(), data.data(), data.size(), MSG_NOSIGNAL);
  if (count >= 0) {
    acknowledge();
    return {Status::ok, static_cast<size_t>(count)};
  }
  if (errno == EAGAIN) {
    readiness_.writable = false;
    return {Status::blocked};
  }
  // The kernel reports an error once, and a read would then see a plain end. EPIPE alone means
  // that an orderly close came first.
  if (errno != EPIPE) was_reset_ = true;
  readiness_.readable = readiness_.hung_up = true;
  return {fail(Error::closed, strerrordesc_np(errno))};
}

TcpStream::Io TcpStream::tls_outcome(int result) {
  if (result > 0) return {Status::ok, static_cast<size_t>(result)};
  const int error = SSL_get_error(ssl_.get(), result);
  if (error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE) return {Status::blocked};
  if (error == SSL_ERROR_PENDING_CERTIFICATE) return {Status::blocked};
  if (error == SSL_ERROR_ZERO_RETURN) return {Status::ended};
  const char* reason = error == SSL_ERROR_SSL ? ERR_reason_error_string(ERR_peek_error()) : nullptr;
  ERR_clear_error();
  return {reason != nullptr ? fail(Error::tls_failed, reason) : Status::failed};
}

TcpStream::Status TcpStream::fail(Error error, const char* detail) {
  error_ = error;
  detail_ = detail != nullptr ? detail : "unknown error";
  return Status::failed;
}

}  // namespace quicedge::engine
