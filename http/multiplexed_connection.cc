#include "http/multiplexed_connection.h"

namespace quicedge::http {
namespace {

using Kind = ClientFailure::Kind;

// A server closes the whole connection for too many resets, or for headers above its own limit.
// One client must not be able to do that to the others' requests.
constexpr unsigned kMaxResets = 200;
constexpr size_t kMaxSharedHeadSize = size_t{8} << 10;

}  // namespace

bool MultiplexedPool::needs_own_connection(const ClientStream& stream) const {
  return stream.request.bytes() > kMaxSharedHeadSize;
}

ClientExchange::Connection MultiplexedPool::attach(ClientStream& stream,
                                                   const ConnectionOptions& options) {
  const bool exclusive = needs_own_connection(stream);
  auto place = exclusive ? connections_.end() : connections_.begin();
  for (; place != connections_.end() && !(*place)->exclusive_; ++place) {
    if (!(*place)->has_room(options)) continue;
    (*place)->attach(stream, options);
    return ClientExchange::Connection::reused;
  }
  place = connections_.insert(place, open(stream, options, exclusive));
  (*place)->place_ = place;
  (*place)->attach(stream, options);
  return ClientExchange::Connection::opened;
}

MultiplexedConnection::MultiplexedConnection(MultiplexedPool& pool, bool exclusive)
    : pool_(pool), expiry_(pool.context.timers, [this] { close(); }), exclusive_(exclusive) {}

bool MultiplexedConnection::is_retired() const {
  return exclusive_ || resets_ >= kMaxResets;
}

bool MultiplexedConnection::has_room(const ConnectionOptions& options) const {
  // After a reload, a connection that was verified under the old TLS settings is not reused.
  if (is_retired() || !uses(options.tls)) return false;
  return has_settings_ ? can_open_stream() : waiting_.size() < pool_.max_streams_;
}

void MultiplexedConnection::attach(ClientStream& stream, const ConnectionOptions& options) {
  if (options.reuse == ConnectionOptions::Reuse::checked && has_settings_ && is_idle())
    check_if_open();
  max_idle_ = options.max_idle;
  idle_timeout_ = options.idle_timeout;
  expiry_.cancel();
  wake(*this);
  stream.reused = has_settings_;
  stream.connection = this;
  if (has_settings_) return start(stream);
  waiting_.push_back(&stream);
}

void MultiplexedConnection::on_settings(size_t max_streams) {
  has_settings_ = true;
  pool_.max_streams_ = std::clamp<size_t>(max_streams, 1, kMaxSharedStreams);
  std::ranges::reverse(waiting_);
  for (; !waiting_.empty(); waiting_.pop_back()) {
    ClientStream& stream = *waiting_.back();
    if (can_open_stream()) {
      start(stream);
      wake(stream.task);
    } else {
      end(stream, kRefused);
    }
  }
}

void MultiplexedConnection::detach(ClientStream& stream) {
  stream.connection = nullptr;
  wake(*this);
  if (stream.id) {
    resets_ += cancel(stream);
  } else {
    std::erase(waiting_, &stream);
  }
}

void MultiplexedConnection::end(ClientStream& stream, std::optional<ClientFailure> failure) {
  stream.connection = nullptr;
  stream.failure = failure;
  wake(stream.task);
}

void MultiplexedConnection::lose(ClientStream& stream, ClientFailure failure) {
  // The request itself may be why the server has closed it.
  if (exclusive_ && failure.kind == Kind::closed) failure.kind = Kind::reset;
  failure.stale_connection =
      failure.kind == Kind::closed && stream.reused && stream.head.status == 0;
  end(stream, failure);
}

void MultiplexedConnection::rest() {
  if (is_retired() || !has_settings_) return close();
  // PING frames bring it here again and again.
  if (expiry_.is_set()) return;
  size_t idle = 0;
  for (const auto& each : pool_.connections_) {
    if (each->exclusive_) break;
    idle += each->is_idle();
  }
  if (idle > max_idle_) return close();
  close_after(idle_timeout_);
}

void MultiplexedConnection::close_after(base::Duration time) {
  if (!expiry_.is_set()) expiry_.set(pool_.context.now() + time);
}

void MultiplexedConnection::close() {
  pool_.connections_.erase(place_);
}

void MultiplexedConnection::close_for(const ClientFailure& failure) {
  for (ClientStream* stream : waiting_) end(*stream, failure);
  close();
}

void MultiplexedConnection::wake(base::Task& task) const {
  pool_.context.poller.schedule_soon(task);
}

}  // namespace quicedge::http
