#include "http/h3/client_connection.h"

#include <cstring>

#include "base/out_of_memory.h"
#include "http/fields.h"
#include "wire/alpn.h"

namespace quicedge::http::h3 {
namespace {

using namespace std::chrono_literals;
using Kind = ClientFailure::Kind;

// UDP has no reset, so a server that has vanished or restarted may show only by its silence.
constexpr base::Duration kMaxSilence = 15s;
// How long the last bytes of a WebTransport session may take to reach the server.
constexpr base::Duration kMaxLingering = 2s;
// nghttp3 closes the whole connection for a header with a longer name.
constexpr size_t kMaxSharedName = 256;

}  // namespace

ClientExchange::Connection ClientPool::attach(ClientStream& stream,
                                              const ConnectionOptions& options) {
  const bool exclusive = ClientConnection::needs_its_own(stream);
  if (!exclusive) {
    // Those that can be shared come first.
    for (ClientConnection& connection : connections_) {
      if (connection.is_exclusive()) break;
      if (!connection.has_room(options)) continue;
      connection.attach(stream, options);
      return ClientExchange::Connection::reused;
    }
  }
  if (!workspace_) workspace_ = std::make_unique<Workspace>();
  const auto place = exclusive
                         ? connections_.end()
                         : std::ranges::find_if(connections_, &ClientConnection::is_exclusive);
  const auto made = connections_.emplace(place, *this, stream, options);
  made->place_ = made;
  made->attach(stream, options);
  return ClientExchange::Connection::opened;
}

ClientConnection::ClientConnection(ClientPool& pool, const ClientStream& first,
                                   const ConnectionOptions& options)
    : pool_(pool),
      expiry_(pool.context_.timers, [this] { close(); }),
      exclusive_(needs_its_own(first)),
      quic_(pool.context_.timers, pool.context_.poller, *this, settings_for(first),
            {*options.tls, pool.session_}) {}

ClientConnection::~ClientConnection() {
  // Not in scratch(), which a caller may be using.
  std::array<uint8_t, engine::PolledClient::kMaxPayload> space;
  base::had_memory_for([&] {
    quic_.client().close();
    quic_.send(space);
  });
}

engine::ClientSettings ClientConnection::settings_for(const ClientStream& first) {
  engine::ClientSettings settings{
      .path = {.remote = pool_.address_.endpoint},
      .server_name = pool_.host_,
      .alpn = {std::string(wire::kAlpnHttp3)},
      .versions = {{wire::Version::v1}, wire::Version::v1, {wire::Version::v1}},
      .timeout = kMaxSilence,
      // The streams' windows bound the memory, so a stalled one need not hold up the others.
      .limits = {.stream_window = kResponseWindow,
                 .connection_window = 4 * kMaxSharedStreams * kResponseWindow},
      .max_silence = kMaxSilence};
  std::shared_ptr<WebTransportCounters> counters;
  if (first.webtransport != nullptr) {
    // What the server sends waits in the client's send buffer.
    const WebTransport& client = first.webtransport->connection();
    const engine::TransportSettings& limits = client.quic().limits();
    settings.limits = {.max_streams = limits.max_streams,
                       .stream_window = limits.stream_window,
                       .connection_window = limits.send_buffer};
    settings.all_stream_kinds = true;
    counters = client.counters();
  }
  settings.start_application = [this, counters](engine::Streams& quic) {
    auto made = std::make_unique<ClientSession>(Settings{}, *pool_.workspace_, quic, counters);
    session_ = made.get();
    return made;
  };
  return settings;
}

bool ClientConnection::needs_its_own(const ClientStream& stream) {
  return stream.webtransport != nullptr || stream.request.bytes() > kMaxSharedHeadSize ||
         std::ranges::any_of(stream.request,
                             [](const Field& field) { return field.name.size() > kMaxSharedName; });
}

bool ClientConnection::has_room(const ConnectionOptions& options) const {
  // After a reload, a connection that was verified under the old TLS settings is not reused.
  if (resets_ >= kMaxResets || !quic_.client().uses(*options.tls)) return false;
  if (!has_settings_) return waiting_.size() < pool_.max_streams_;
  return session() != nullptr && session()->requests_left() > 0 &&
         attempts_.size() < kMaxSharedStreams;
}

void ClientConnection::attach(ClientStream& stream, const ConnectionOptions& options) {
  max_idle_ = options.max_idle;
  idle_timeout_ = options.idle_timeout;
  expiry_.cancel();
  wake(*this);
  stream.reused = has_settings_;
  stream.connection = this;
  if (has_settings_) return start(stream);
  waiting_.push_back(&stream);
}

void ClientConnection::start_waiting() {
  has_settings_ = true;
  ClientContext& context = pool_.context_;
  (quic_.client().resumed_tls() ? context.resumed_handshakes : context.full_handshakes).add();
  pool_.max_streams_ = std::clamp<uint64_t>(session_->requests_left(), 1, kMaxSharedStreams);
  std::ranges::reverse(waiting_);
  for (; !waiting_.empty(); waiting_.pop_back()) start(*waiting_.back());
}

void ClientConnection::start(ClientStream& stream) {
  const PeerSettings& offered = *session_->peer_settings();
  if (stream.webtransport != nullptr && !offered.webtransport)
    return end(stream, {{Kind::not_upgraded, "it offers no WebTransport"}});
  if (stream.is_tunnel && stream.webtransport == nullptr && !offered.extended_connect)
    return end(stream, {{Kind::not_upgraded, "it offers no WebSockets over HTTP/3"}});  // RFC 9220

  // So that nothing can fail once the request is written.
  decltype(attempts_) spare;
  auto entry = spare.extract(spare.try_emplace(0, *this, stream).first);
  ResponseStream* response = session_->send_request(stream.request, entry.mapped());
  if (response == nullptr) return end(stream, kRefused);
  entry.mapped().response = response;
  stream.id = entry.key() = response->id();
  stream.began = true;
  attempts_.insert(std::move(entry));
  if (!stream.reused) wake(stream.task);
}

void ClientConnection::upload(Attempt& attempt) {
  RequestBody& body = attempt.stream.body;
  ResponseStream& response = *attempt.response;
  while (body.ready() > 0 && response.buffer().size() < kRequestBuffer) {
    const wire::MutableBytes space =
        response.data_space(std::min(body.ready(), SendBuffer::kBlockSize));
    response.send_body(
        space.first(body.read({reinterpret_cast<char*>(space.data()), space.size()})));
    pool_.context_.poller.schedule(attempt.stream.task);
  }
  if (!body.is_sent()) return;
  attempt.is_uploading = false;
  response.finish(body.trailers());
}

void ClientConnection::detach(ClientStream& stream) {
  stream.connection = nullptr;
  wake(*this);
  std::erase(waiting_, &stream);
  auto entry = attempts_.extract(stream.id.value_or(engine::kNoStream));
  if (!entry || entry.mapped().response == nullptr) return;
  Attempt& attempt = entry.mapped();
  if (stream.webtransport != nullptr) {
    attempt.response->webtransport()->close();
    // A browser may leave as soon as it has sent the session's close code, which must still arrive.
    lingering_ = !stream.body.is_empty() && !stream.ended &&
                 (!attempt.is_uploading || base::had_memory_for([&] { upload(attempt); }));
    if (lingering_) return attempt.response->detach();
  }
  resets_ += !stream.ended;
  attempt.response->abandon();
}

void ClientConnection::release(const ClientStream& stream, size_t count) {
  if (ResponseStream* response = attempts_.at(*stream.id).response) response->release(count);
}

void ClientConnection::wake(base::Task& task) const {
  pool_.context_.poller.schedule_soon(task);
}

wire::MutableBytes ClientConnection::scratch() const {
  auto& buffer = pool_.context_.read_buffer;
  return {reinterpret_cast<uint8_t*>(buffer.data()), buffer.size()};
}

// The caller takes the stream off the connection's lists.
void ClientConnection::end(ClientStream& stream, std::optional<ClientFailure> failure) {
  stream.connection = nullptr;
  stream.failure = failure;
  wake(stream.task);
}

void ClientConnection::run() try {
  quic_.receive(scratch());
  if (session() != nullptr && session_->peer_settings()) {
    if (!has_settings_) start_waiting();
    const bool progressed = std::exchange(session_->quic().usage().progress, 0) > 0;
    for (auto& [id, attempt] : attempts_) {
      if (attempt.is_uploading) upload(attempt);
      if (!progressed || attempt.stream.webtransport == nullptr) continue;
      attempt.stream.progressed = true;
      pool_.context_.poller.schedule(attempt.stream.task);
    }
  }
  quic_.send(scratch());
  if (quic_.client().result() || quic_.socket_error() != 0) return fail(why_it_ended());
  if (is_idle()) rest();
} catch (const std::bad_alloc&) {
  fail({Kind::no_resources, "there is no memory"});
}

ClientFailure ClientConnection::why_it_ended() const {
  using Outcome = engine::ClientResult::Outcome;
  const Kind broken = has_settings_ ? Kind::closed : Kind::connect_failed;
  const auto& result = quic_.client().result();
  if (!result) {
    const int error = quic_.socket_error();
    return {engine::is_our_shortage(error) ? Kind::no_resources : broken, strerrordesc_np(error)};
  }
  if (result->out_of_memory) return {Kind::no_resources, "there is no memory"};
  switch (result->outcome) {
    case Outcome::version_negotiation: return {broken, "it does not speak QUIC version 1"};
    case Outcome::timeout: return {broken, "it does not answer"};
    case Outcome::refused:
      if (result->is_tls_alert) return {Kind::tls_failed, result->cause};
      return {Kind::bad_response, "the response is not valid HTTP/3"};
    case Outcome::closed_by_server:
    case Outcome::complete: break;
  }
  if (result->is_tls_alert) return {Kind::tls_failed, "it refused the TLS handshake"};
  return {broken, "the connection was closed"};
}

void ClientConnection::fail(ClientFailure failure) {
  // Some servers abort on a session that they cannot resume.
  if (failure.kind == Kind::tls_failed) pool_.session_.forget();
  const auto fate_of = [&](const ClientStream& stream) {
    const bool stale = failure.kind == Kind::closed && stream.reused && stream.head.status == 0;
    return ClientFailure{failure.kind, failure.detail, stale};
  };
  for (ClientStream* stream : waiting_) end(*stream, fate_of(*stream));
  if (exclusive_ && failure.kind == Kind::closed) failure.kind = Kind::reset;
  for (auto& [id, attempt] : attempts_) {
    if (attempt.response != nullptr) attempt.response->detach();
    end(attempt.stream, fate_of(attempt.stream));
  }
  waiting_.clear();
  attempts_.clear();
  close();
}

void ClientConnection::rest() {
  if (lingering_ && session_->quic().usage().send_bytes > 0) {
    if (!expiry_.is_set()) expiry_.set(pool_.context_.now() + kMaxLingering);
    return;
  }
  if (exclusive_ || !has_settings_ || resets_ >= kMaxResets || session_->is_closing())
    return close();
  // Its PING frames bring it here again and again.
  if (expiry_.is_set()) return;
  size_t idle = 0;
  for (const ClientConnection& each : pool_.connections_) {
    if (each.exclusive_) break;
    idle += each.is_idle();
  }
  if (idle > max_idle_) return close();
  expiry_.set(pool_.context_.now() + idle_timeout_);
}

void ClientConnection::close() {
  pool_.connections_.erase(place_);
}

void ClientConnection::Attempt::on_head(unsigned status, Fields& fields) {
  fields.remove_if([](const Field& field) { return is_hop_by_hop(field.name); });
  stream.head.status = status;
  if (status >= 200) {
    stream.head.fields = std::move(fields);
    stream.has_head = true;
  } else if (stream.interim.size() < ClientStream::kMaxInterimResponses) {
    stream.interim.push_back({status, std::move(fields)});
  }
  connection.wake(stream.task);
  if (stream.webtransport != nullptr && status / 100 == 2)
    stream.webtransport->join(*response->webtransport());
}

void ClientConnection::Attempt::on_body(wire::Bytes data) {
  stream.data.push(wire::as_text(data));
  connection.wake(stream.task);
}

void ClientConnection::Attempt::on_end(const Fields& trailers) {
  stream.trailers = trailers;
  stream.trailers.remove_if([](const Field& field) { return is_hop_by_hop(field.name); });
  stream.ended = true;
  connection.wake(stream.task);
}

void ClientConnection::Attempt::on_closed(Outcome outcome) {
  response = nullptr;
  std::optional<ClientFailure> failure;
  switch (outcome) {
    case Outcome::lost: return;  // fail() follows, with the reason
    case Outcome::complete: break;
    case Outcome::reset: failure = {Kind::reset, "it reset the stream"}; break;
    case Outcome::malformed:
      failure = {Kind::bad_response, "the response is not valid HTTP/3"};
      break;
    case Outcome::unprocessed: stream.began = false; failure = kRefused;
  }
  connection.end(stream, failure);
  connection.attempts_.erase(*stream.id);
}

}  // namespace quicedge::http::h3
