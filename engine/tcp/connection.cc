#include "engine/tcp/connection.h"

#include "base/out_of_memory.h"
#include "engine/tcp/server.h"
#include "engine/tcp/server_tls.h"
#include "wire/alpn.h"
#include "wire/proxy_header.h"

namespace quicedge::engine {
namespace {

using Io = TcpStream::Status;
using namespace std::chrono_literals;

// After so many calls, other work gets its turn. With TLS, each moves at most 16 KiB.
constexpr int kReadsPerTurn = 4;
constexpr int kWritesPerTurn = 16;
constexpr size_t kStateBytes = size_t{16} << 10;
constexpr size_t kHandshakeBytes = size_t{64} << 10;
constexpr base::Duration kLingerCheck = 20ms;

}  // namespace

TcpConnection::TcpConnection(TcpServer& server, base::Descriptor socket,
                             std::shared_ptr<const TcpPortSettings> port,
                             const wire::Endpoint& client, bool proxied)
    : server_(server),
      port_(std::move(port)),
      limits_(server.context_.settings->transport),
      peer_{.address = client, .local = port_->endpoint.address, .tls_version = {}},
      account_(std::in_place, *server.context_.budget),
      socket_(server.poller_, *this, std::move(socket)),
      timer_(server.context_.timers, [this] { wake(); }),
      started_(now()),
      stage_(proxied ? Stage::proxy_header : Stage::admission) {
  list().push_back(*this);
  server_.count(+1);
  timer_.set(started_ + limits_.handshake_timeout);
  wake();
}

TcpConnection::~TcpConnection() {
  if (stage_ < Stage::lingering) {
    cause_ = cause_.value_or(Ending::shutdown);
    report();
  }
  application_.reset();
  list().erase(list().iterator_to(*this));
  server_.count(-1);
}

TcpConnection::List& TcpConnection::list() const {
  return stage_ < Stage::open ? server_.opening_ : server_.established_;
}

void TcpConnection::set_stage(Stage stage) {
  list().erase(list().iterator_to(*this));
  stage_ = stage;
  list().push_back(*this);
}

base::Instant TcpConnection::now() const {
  return server_.context_.timers.now().steady;
}

const Settings& TcpConnection::latest_settings() const {
  return *server_.context_.settings;
}

void TcpConnection::wake() {
  if (!running_) server_.poller_.schedule_soon(*this);
}

void TcpConnection::run() {
  running_ = true;
  const bool had_memory = base::had_memory_for([this] {
    if (stage_ < Stage::open && now() >= started_ + limits_.handshake_timeout)
      close(Ending::handshake_timeout);
    if (stage_ == Stage::proxy_header) read_proxy_header();
    if (stage_ == Stage::admission) admit();
    if (stage_ == Stage::handshake) shake_hands();
    if (stage_ == Stage::open) serve();
    if (stage_ == Stage::lingering) linger();
  });
  running_ = false;
  if (!had_memory) close(Ending::memory);
  if (stage_ == Stage::closed) delete this;
}

void TcpConnection::read_proxy_header() {
  std::array<char, wire::ProxyHeader::kMaxSize> buffer;
  size_t size = 0;
  TcpStream::Io io{Io::ok};
  for (; io.status == Io::ok && size < buffer.size(); size += io.count)
    io = socket_.read(std::span(buffer).subspan(size));
  const std::string_view input(buffer.data(), size);
  const auto [status, length, client] = wire::read_proxy_header(wire::as_bytes(input));
  socket_.unread(input.substr(length));
  if (status == wire::ProxyHeader::Status::malformed) return close(Ending::protocol_error);
  if (status == wire::ProxyHeader::Status::complete) {
    peer_.address = client.value_or(peer_.address);
    return set_stage(Stage::admission);
  }
  if (io.status != Io::blocked) close(Ending::peer);
}

void TcpConnection::admit() {
  Context& context = server_.context_;
  if (!server_.admits(*port_, peer_.address.address)) {
    socket_.reset_on_close();
    return set_stage(Stage::closed);
  }
  account_->move_to(peer_.address.address);
  if (account_->prefix_connections() > context.settings->limits.prefix_connections)
    return close(Ending::prefix_connections);
  if (port_->https_port != 0) return open({});

  account_->update({.memory = kHandshakeBytes}, context.settings->limits);
  TcpServerTls::Intercept intercept;
  if (server_.protocols_.passes_any_through()) {
    socket_.keep_input();
    intercept = [this](std::vector<std::string_view> alpn) {
      application_ = server_.protocols_.pass_through(*this, std::move(alpn));
      return application_ != nullptr;
    };
  }
  handshake_ = std::make_unique<TcpServerTls>(
      context, peer_, socket_.start_tls(server_.tls_context()), std::move(intercept));
  set_stage(Stage::handshake);
}

void TcpConnection::shake_hands() {
  if (socket_.may_have_input() && !server_.take_handshake_turn())
    return server_.poller_.schedule(*this);
  const Io status = socket_.establish();
  if (application_) {
    socket_.abandon_tls();
    passed_through_ = true;
    return open({});
  }
  if (status == Io::blocked) return;
  if (status != Io::ok) {
    const auto& alert = handshake_->alert();
    return close(!alert || alert->number == SSL_AD_CLOSE_NOTIFY ? Ending::peer
                 : alert->from_client                           ? Ending::peer_tls_error
                                                                : Ending::tls_error);
  }
  Stats& stats = server_.context_.stats;
  server_.handshakes_.add();
  stats.handshake_time.record(now() - started_);
  if (socket_.resumed_tls()) stats.resumptions.add();
  open(handshake_->complete(socket_.tls()));
}

void TcpConnection::open(std::string_view protocol) {
  protocol_ = protocol;
  handshake_.reset();
  output_moved_ = now();
  set_stage(Stage::open);
  if (!application_) application_ = server_.protocols_.serve(*this, protocol);
  announce();
  if (protocol == wire::kAlpnAcme) finish(Ending::peer);  // RFC 8737 §3: the handshake was all
  if (drain_cause_) application_->shut_down(*drain_cause_);
}

void TcpConnection::drain(Ending cause) {
  if (drain_cause_ || stage_ > Stage::open) return;
  drain_cause_ = cause;
  if (stage_ == Stage::open) application_->shut_down(cause);
  wake();
}

void TcpConnection::serve() {
  if (output_.empty()) output_moved_ = now();
  if (!read() || !write()) return;
  if (closing_ != Closing::no && output_.empty() && !output_ended_) {
    if (closing_ == Closing::abrupt) return close(*cause_);
    output_ended_ = socket_.end_writing() != Io::blocked;
  }
  if (closing_ >= Closing::orderly && output_ended_) {
    if (closing_ == Closing::abrupt) return close(*cause_);
    report();
    application_.reset();
    return set_stage(Stage::lingering);
  }
  check_limits();
}

// These two return false if the connection has closed.
bool TcpConnection::read() {
  const std::span<char> buffer = server_.read_buffer_;
  const auto may_read = [this] {
    return !input_ended_ && closing_ < Closing::orderly && application_->wants_input();
  };
  for (int reads = 0; reads < kReadsPerTurn && may_read() && socket_.may_have_input(); ++reads) {
    const auto [status, count] = socket_.read(buffer);
    if (status == Io::blocked) break;
    if (status == Io::failed) {
      close(Ending::peer);
      return false;
    }
    bytes_received_ += count;
    input_ended_ = status == Io::ended;
    if (input_ended_) {
      application_->on_end_of_input();
    } else {
      application_->on_data({buffer.data(), count});
    }
  }
  if (socket_.has_failed()) close(Ending::peer);
  return stage_ == Stage::open;
}

bool TcpConnection::write() {
  for (int writes = 0;; ++writes) {
    if (closing_ < Closing::orderly) application_->maintain();
    if (output_.empty()) break;
    if (writes == kWritesPerTurn) {
      server_.poller_.schedule(*this);
      break;
    }
    const auto [status, count] = socket_.write(output_.view());
    if (status == Io::blocked) break;
    if (status != Io::ok) {
      close(Ending::peer);
      return false;
    }
    output_.pop(count);
    bytes_sent_ += count;
    output_moved_ = now();
  }
  if (!input_ended_ && closing_ < Closing::orderly && socket_.may_have_input() &&
      application_->wants_input()) {
    server_.poller_.schedule(*this);
  }
  return true;
}

void TcpConnection::check_limits() {
  const bool waits_for_client = !output_.empty() || (closing_ != Closing::no && !output_ended_);
  const base::Instant stalled =
      waits_for_client ? output_moved_ + server_.protocols_.send_timeout() : base::kNever;
  if (stalled <= now()) return close(Ending::stalled);
  const base::Instant too_old = drain_cause_ ? base::kNever : started_ + limits_.max_age;
  if (too_old <= now() || (!drain_cause_ && requests_ >= limits_.max_requests)) {
    drain(Ending::lifetime);
    server_.poller_.schedule(*this);
  }
  timer_.set(std::min(
      {stalled, too_old, closing_ < Closing::orderly ? application_->deadline() : base::kNever}));

  Holdings holdings = application_->holdings();
  if (holdings.requests == 0 && output_.empty()) output_.clear();
  holdings.buffers += output_.memory();
  holdings.memory +=
      output_.memory() + kStateBytes + (output_.empty() ? 0 : 2 * TcpStream::kMaxUnsent);
  account_->update(holdings, latest_settings().limits);
}

// To close with input unread would reset the connection, and lose the end of the last response (RFC
// 9112 §9.6). So it stays until the client has acknowledged that.
void TcpConnection::linger() {
  Io status = Io::ok;
  for (int reads = 0; reads < kWritesPerTurn && status == Io::ok; ++reads)
    status = socket_.read(server_.read_buffer_).status;
  const size_t unacknowledged = socket_.unacknowledged();
  const bool client_is_done = status == Io::ended || status == Io::failed;
  const base::Duration waited = now() - output_moved_;
  if (socket_.has_failed() ||
      (unacknowledged == 0 && (client_is_done || waited > 25 * kLingerCheck)))
    return set_stage(Stage::closed);
  if (waited >= server_.protocols_.send_timeout()) {
    socket_.reset_on_close();
    return set_stage(Stage::closed);
  }
  account_->update({.memory = kStateBytes + output_.memory() + unacknowledged},
                   latest_settings().limits);
  if (status == Io::ok) server_.poller_.schedule(*this);
  timer_.set(now() + std::max(kLingerCheck, waited / 2));
}

void TcpConnection::begin_closing(Closing how, Ending cause) {
  closing_ = std::max(closing_, how);
  cause_ = cause_.value_or(cause);
  wake();
}

void TcpConnection::count_frames(uint64_t frames, uint64_t progress) {
  if (useless_.account(frames, progress, now()) <= limits_.max_useless_packets) return;
  output_.clear();
  abort(Ending::useless_packets);
}

void TcpConnection::shed(Ending cause) {
  close(cause);
  wake();
}

void TcpConnection::close(Ending cause) {
  if (stage_ == Stage::closed) return;
  cause_ = cause_.value_or(cause);
  if (stage_ < Stage::lingering) report();
  // A failed handshake's alert must arrive.
  if (cause != Ending::tls_error) socket_.reset_on_close();
  application_.reset();
  output_.clear();
  account_.reset();
  set_stage(Stage::closed);
}

void TcpConnection::describe(base::JsonLine& line) const {
  line.text("mode", passed_through_ ? "passthrough" : "terminated");
  line.text("transport", "tcp");
  line.text("sni", peer_.server_name);
  line.text("tls_version", peer_.tls_version);
  line.text("alpn", protocol_);
  line.seconds("seconds", now() - started_);
  line.number("requests", requests_);
  line.number("bytes_received", bytes_received_);
  line.number("bytes_sent", bytes_sent_);
}

void TcpConnection::announce() const {
  server_.context_.tracer.step(peer_.address, peer_.server_name, "open",
                               [this](base::JsonLine& line) { describe(line); });
}

void TcpConnection::report() {
  Context& context = server_.context_;
  const auto cause = static_cast<size_t>(*cause_);
  context.stats.endings[cause].add();
  std::optional<size_t> failure;
  if (handshake_) {
    const auto& alert = handshake_->alert();
    failure = static_cast<size_t>(alert && *cause_ != Ending::peer
                                      ? handshake_->explain_alert(alert->number, alert->from_client)
                                      : HandshakeFailure::other);
    context.stats.failed_handshakes[*failure].add();
  }
  context.tracer.end(peer_.address, peer_.server_name, [&](base::JsonLine& line) {
    describe(line);
    line.text("cause", Stats::kEndings[cause]);
    if (!failure) return;
    line.text("error", socket_.detail());
    line.text("handshake_failure", kHandshakeFailures[*failure].label);
    line.text("why", kHandshakeFailures[*failure].explanation);
  });
}

}  // namespace quicedge::engine
