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

std::unique_ptr<Http1Connection> Http1Pool::take_idle(const ConnectionOptions& options) {
  const auto own = std::ranges::find(signed_in_, options.client, &Http1Connection::signed_in_for);
  std::unique_ptr<Http1Connection> connection;
  if (own != signed_in_.end()) {
    connection = std::move(*own);
    signed_in_.erase(own);
  } else if (!idle_.empty()) {
    connection = std::move(idle_.back());
    idle_.pop_back();
  }
  return connection;
}

std::unique_ptr<Http1Connection> Http1Pool::take(const ConnectionOptions& options,
                                                 base::Task& user) {
  using Reuse = ConnectionOptions::Reuse;
  while (options.reuse != Reuse::never) {
    std::unique_ptr<Http1Connection> connection = take_idle(options);
    if (!connection) break;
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
  Connections& kept = connection->signed_in_for ? pool.signed_in_ : pool.idle_;
  // The oldest one's client has most likely gone, and this one's may be halfway through signing in.
  // A client that has one here already gives up its own.
  if (connection->signed_in_for && !kept.empty() && kept.size() >= options.max_idle) {
    const auto own = std::ranges::find(kept, options.client, &Http1Connection::signed_in_for);
    kept.erase(own != kept.end() ? own : kept.begin());
  }
  if (kept.size() >= options.max_idle) return;
  if (!connection->stream.is_quiet(/*ask_kernel=*/false)) return;
  connection->stream.hand_to(*connection);
  connection->expiry_.set(pool.context_.now() + options.idle_timeout);
  kept.push_back(std::move(connection));
}

void Http1Pool::close_idle(const Http1Connection& connection) {
  std::erase_if(connection.signed_in_for ? signed_in_ : idle_,
                [&](const auto& idle) { return idle.get() == &connection; });
}

}  // namespace quicedge::http
