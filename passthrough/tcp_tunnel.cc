#include "passthrough/tcp_tunnel.h"

#include "wire/proxy_header.h"

namespace quicedge::passthrough {
namespace {

using engine::Ending;
using Io = engine::TcpStream::Status;

constexpr size_t kMaxTries = 3;

}  // namespace

void TcpTunnelContext::report(base::MetricSink& sink) const {
  sink.counter("tcp_passthrough_connections_total", "TCP connections that were passed through.", {},
               opened.value());
  sink.counter("tcp_passthrough_failures_total",
               "Attempts to connect to their servers that failed.", {}, failures.value());
}

TcpTunnel::TcpTunnel(TcpTunnelContext& context, engine::TcpChannel& client,
                     balancer::ResolvedPool pool, uint64_t seed)
    : context_(context),
      client_(client),
      pool_(std::move(pool)),
      hash_(balancer::stable_hash(client.peer().address.address.bytes(), seed)),
      moved_(client.now()) {
  if (pool_.pool->settings().quic.tcp_proxy_protocol) {
    const wire::BinaryProxyHeader header(client.peer().address, client.port().endpoint,
                                         wire::ProxiedProtocol::tcp);
    upload_.push(wire::as_text(header.bytes()));
  }
  context_.opened.add();
}

// Returns whether there is a connection.
bool TcpTunnel::connect() {
  while (!server_ || !server_->established()) {
    if (server_) {
      const Io status = server_->establish();
      if (status == Io::ok) break;
      if (status == Io::blocked && client_.now() < deadline()) return false;
      pool_.members->servers[tried_.back()]->health.record_failure(
          status == Io::failed ? server_->detail() : "connecting timed out");
      context_.failures.add();
      server_.reset();
    }
    const auto next = pool_.members->maglev.find(hash_, [&](size_t index) {
      return pool_.members->servers[index]->health.is_available() &&
             std::ranges::count(tried_, index) == 0;
    });
    if (!next || tried_.size() == kMaxTries) {
      client_.abort(Ending::aborted);
      return false;
    }
    tried_.push_back(*next);
    const balancer::Server& server = *pool_.members->servers[*next];
    server_.emplace(context_.poller, static_cast<base::Task&>(*this), server.address, server.host,
                    nullptr, no_session_);
    moved_ = client_.now();
  }
  return true;
}

void TcpTunnel::maintain() {
  if (!connect()) return;
  carry();
  if (client_.now() >= deadline()) client_.abort(Ending::idle);
}

void TcpTunnel::carry() {
  while (!upload_.empty()) {
    const auto [status, count] = server_->write(upload_.view());
    if (status == Io::blocked) break;
    // A server that has stopped reading may have sent its last words first.
    upload_.pop(status == Io::ok ? count : upload_.size());
    moved_ = client_.now();
  }
  if (client_ended_ && upload_.empty() && !std::exchange(told_server_, true))
    server_->end_writing();

  std::array<char, kBuffer / 2> buffer;
  while (!server_ended_ && client_.output().size() < kBuffer) {
    const auto [status, count] = server_->read(buffer);
    if (status == Io::blocked) break;
    if (status == Io::failed) return client_.abort(Ending::aborted);
    client_.output().push({buffer.data(), count});
    moved_ = client_.now();
    server_ended_ = status == Io::ended;
  }
  if (server_ended_) client_.end_output();
  if (server_ended_ && told_server_) client_.finish(Ending::peer);
}

base::Instant TcpTunnel::deadline() const {
  const balancer::QuicOptions& options = pool_.pool->settings().quic;
  return moved_ +
         (server_ && server_->established() ? options.idle_timeout : options.connect_timeout);
}

engine::Holdings TcpTunnel::holdings() {
  if (upload_.empty()) upload_.clear();
  const engine::SocketCapacity capacity = server_ ? server_->capacity() : engine::SocketCapacity{};
  const size_t kernel = (upload_.empty() ? 0 : capacity.sending) +
                        (client_.output().empty() ? 0 : capacity.receiving);
  return {.buffers = upload_.memory(), .memory = upload_.memory() + kernel, .requests = 1};
}

}  // namespace quicedge::passthrough
