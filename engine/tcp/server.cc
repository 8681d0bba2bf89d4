#include "engine/tcp/server.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "base/out_of_memory.h"
#include "engine/tcp/server_tls.h"

namespace quicedge::engine {
namespace {

// Few, so that the other workers get their share.
constexpr int kAcceptsPerTurn = 2;
constexpr base::Duration kPauseWithoutDescriptors = std::chrono::milliseconds(100);

// Accepted sockets inherit these.
void set_options(int socket) {
  const auto set = [&](int level, int name, int value) {
    setsockopt(socket, level, name, &value, sizeof value);
  };
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  set(IPPROTO_TCP, TCP_NOTSENT_LOWAT, TcpStream::kMaxUnsent);
  // A client that vanishes during a long, silent request is noticed within a minute and a half.
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, 60);
  set(IPPROTO_TCP, TCP_KEEPINTVL, 10);
  set(IPPROTO_TCP, TCP_KEEPCNT, 3);
}

}  // namespace

TcpServer::Port::Port(TcpServer& server, const wire::Endpoint& endpoint, base::Descriptor socket)
    : server_(server),
      socket_(std::move(socket)),
      pause_(server.context_.timers, [this] { server_.poller_.schedule(*this); }),
      settings_(std::make_shared<TcpPortSettings>(endpoint)) {
  follow_settings();
  set_options(socket_.get());
  if (!server_.poller_.watch(socket_.get(), readiness_)) throw std::bad_alloc();
}

TcpServer::Port::~Port() {
  server_.poller_.forget(socket_.get());
}

// A port that a reload has removed stays as it was until the upgrade.
void TcpServer::Port::follow_settings() {
  const auto& latest = server_.context_.settings;
  if (source_.lock() == latest) return;
  const auto found =
      std::ranges::find(latest->tcp_ports, settings_->endpoint, &TcpPortSettings::endpoint);
  if (found != latest->tcp_ports.end()) settings_ = std::make_shared<TcpPortSettings>(*found);
  source_ = latest;
}

void TcpServer::Port::run() {
  for (int accepts = 0; accepts < kAcceptsPerTurn; ++accepts) {
    sockaddr_in6 address{};
    socklen_t size = sizeof address;
    auto& any = reinterpret_cast<sockaddr&>(address);
    base::Descriptor socket(accept4(socket_.get(), &any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket && errno == EAGAIN) return;
    if (!socket && errno == ECONNABORTED) continue;
    const auto take = [&] {
      follow_settings();
      server_.accept(std::move(socket), settings_, wire::Endpoint::from(any));
    };
    if (!socket || !base::had_memory_for(take)) {
      server_.failed_accepts_.add();
      return pause_.set(server_.context_.timers.now().steady + kPauseWithoutDescriptors);
    }
  }
  server_.poller_.schedule(*this);
}

TcpServer::TcpServer(Context& context, base::Poller& poller, TcpProtocols& protocols)
    : context_(context), poller_(poller), protocols_(protocols) {
  context_.add_tcp_connections = [this](std::vector<Sheddable*>& all) {
    for (TcpConnection::List* list : {&opening_, &established_}) {
      for (TcpConnection& connection : *list) all.push_back(&connection);
    }
  };
}

TcpServer::~TcpServer() {
  context_.add_tcp_connections = nullptr;
  for (TcpConnection::List* list : {&opening_, &established_}) {
    while (!list->empty()) delete &list->front();
  }
}

void TcpServer::listen(const wire::Endpoint& endpoint, base::Descriptor socket) {
  ports_.emplace_back(*this, endpoint, std::move(socket));
}

void TcpServer::accept(base::Descriptor socket, const std::shared_ptr<const TcpPortSettings>& port,
                       const wire::Endpoint& client) {
  // Otherwise one client that leaves its handshakes unfinished could fill every slot.
  if (opening_.size() >= context_.admission.settings().max_half_open)
    opening_.front().shed(Ending::evicted);
  const bool proxied = std::ranges::any_of(
      port->proxies, [&](const auto& set) { return set->contains(client.address); });
  new TcpConnection(*this, std::move(socket), port, client, proxied);
}

bool TcpServer::admits(const TcpPortSettings& port, const wire::IpAddress& client) {
  if (port.access.admits(client)) {
    return context_.admission.admits_over_tcp(client, context_.stats.connections.value() - 1,
                                              context_.timers.now().steady);
  }
  context_.stats.denied.add();
  return false;
}

bool TcpServer::take_handshake_turn() {
  const base::Instant now = context_.timers.now().steady;
  if (std::exchange(turn_, now) != now) handshakes_this_turn_ = 0;
  return ++handshakes_this_turn_ <= context_.admission.settings().handshakes_per_turn;
}

SSL_CTX* TcpServer::tls_context() {
  if (tls_source_.lock() != context_.settings) {
    tls_ = TcpServerTls::new_context(*context_.settings);
    tls_source_ = context_.settings;
  }
  return tls_.get();
}

void TcpServer::count(int connections) {
  for (base::Counter* counter :
       {&connections_, &context_.stats.connections, &context_.stats.open_connections}) {
    counter->add(connections);
  }
}

void TcpServer::drain() {
  ports_.clear();
  for (TcpConnection::List* list : {&opening_, &established_}) {
    for (TcpConnection& connection : *list) connection.drain(Ending::shutdown);
  }
}

void TcpServer::announce_connections() const {
  for (const TcpConnection& connection : established_) connection.announce();
}

void TcpServer::report(base::MetricSink& sink) const {
  sink.gauge("tcp_connections", "Those of the connections that are over TCP.", {},
             connections_.value());
  sink.counter("tcp_handshakes_total", "TLS handshakes completed over TCP.", {},
               handshakes_.value());
  sink.counter("tcp_failed_accepts_total",
               "Times that there was no descriptor or memory for a new TCP connection.", {},
               failed_accepts_.value());
}

}  // namespace quicedge::engine
