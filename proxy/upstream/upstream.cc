#include "proxy/upstream/upstream.h"

namespace quicedge::proxy {

BackendConnection::BackendConnection(ProxyContext& context, Upstream& upstream, base::Task& user,
                                     const crypto::TlsClientContext* tls)
    : socket(context.poller, user, upstream.backend(), tls),
      upstream_(upstream),
      expiry_(context.timers, [this] { upstream_.close_idle(*this); }) {}

void BackendConnection::run() {
  if (!socket.is_quiet(false)) upstream_.close_idle(*this);
}

bool Upstream::is_ejected() const {
  // The active checks have seen it go and come back, which is newer knowledge than ours.
  return ejection_.ejected(context_.now()) && backend_->health.changes() == health_changes_;
}

std::unique_ptr<BackendConnection> Upstream::take(const balancer::SharedPool& pool,
                                                  base::Task& user, Reuse reuse) {
  while (reuse != Reuse::never && !idle_.empty()) {
    std::unique_ptr<BackendConnection> connection = std::move(idle_.back());
    idle_.pop_back();
    // After a reload, one that was verified by the old rules will not do.
    if (!connection->socket.uses(pool.tls())) continue;
    if (!connection->socket.is_quiet(reuse == Reuse::checked)) continue;
    connection->unlink();
    connection->expiry_.cancel();
    connection->socket.hand_to(user);
    connection->reused = true;
    context_.counters.connections_reused.add();
    ++load_;
    return connection;
  }
  auto connection = std::make_unique<BackendConnection>(context_, *this, user, pool.tls());
  context_.counters.connections_opened.add();
  ++load_;
  return connection;
}

void Upstream::give_back(std::unique_ptr<BackendConnection> connection,
                         const balancer::SharedPool& pool, bool keep) {
  --load_;
  const balancer::HttpOptions& options = pool.settings().http;
  if (!keep || idle_.size() >= options.keepalive_connections) return;
  if (!connection->socket.is_quiet(false)) return;
  connection->socket.hand_to(*connection);
  connection->expiry_.set(context_.now() + options.keepalive_timeout);
  idle_.push_back(std::move(connection));
}

void Upstream::close_idle(const BackendConnection& connection) {
  std::erase_if(idle_, [&](const auto& idle) { return idle.get() == &connection; });
}

void Upstream::record_success() {
  if (ejection_.ejected(context_.now())) backend_->troubles.ejected_until = base::Instant::min();
  ejection_.record_success();
}

void Upstream::record_failure(const balancer::SharedPool& pool, const char* detail) {
  const uint32_t changes = backend_->health.changes();
  if (std::exchange(health_changes_, changes) != changes) ejection_.record_success();
  ejection_.record_failure(context_.now(), pool.settings().ejection);
  backend_->troubles.latest = detail;
  ++backend_->troubles.count;
  if (is_ejected()) backend_->troubles.ejected_until = ejection_.until();
}

}  // namespace quicedge::proxy
