#include "http/h1/connection_pool.h"

namespace quicedge::http {

Http1Connection::Http1Connection(Http1Pool& pool, base::Task& user,
                                 const crypto::TlsClientContext* tls)
    : stream(pool.context_.poller, user, pool.address_, pool.host_, tls, pool.session_),
      pool_(pool),
      expiry_(pool.context_.timers, [this] { pool_.close_idle(*this); }) {}

void Http1Connection::run() {
  if (!stream.is_quiet(/*ask_kernel=*/false)) pool_.close_idle(*this);
}

std::unique_ptr<Http1Connection> Http1Pool::take(const ConnectionOptions& options,
                                                 base::Task& user) {
  using Reuse = ConnectionOptions::Reuse;
  while (options.reuse != Reuse::never && !idle_.empty()) {
    std::unique_ptr<Http1Connection> connection = std::move(idle_.back());
    idle_.pop_back();
    // After a reload, a connection that was verified under the old TLS settings is not reused.
    if (!connection->stream.uses(options.tls)) continue;
    if (!connection->stream.is_quiet(options.reuse == Reuse::checked)) continue;
    connection->unlink();
    connection->expiry_.cancel();
    connection->stream.hand_to(user);
    connection->reused = true;
    return connection;
  }
  return std::make_unique<Http1Connection>(*this, user, options.tls);
}

void Http1Pool::keep(std::unique_ptr<Http1Connection> connection,
                     const ConnectionOptions& options) {
  Http1Pool& pool = connection->pool_;
  if (pool.idle_.size() >= options.max_idle) return;
  if (!connection->stream.is_quiet(/*ask_kernel=*/false)) return;
  connection->stream.hand_to(*connection);
  connection->expiry_.set(pool.context_.now() + options.idle_timeout);
  pool.idle_.push_back(std::move(connection));
}

void Http1Pool::close_idle(const Http1Connection& connection) {
  std::erase_if(idle_, [&](const auto& idle) { return idle.get() == &connection; });
}

}  // namespace quicedge::http
