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

bool ClientPool::needs_own_connection(const ClientStream& stream) const {
  return stream.webtransport != nullptr || MultiplexedPool::needs_own_connection(stream) ||
         std::ranges::any_of(stream.request,
                             [](const Field& field) { return field.name.size() > kMaxSharedName; });
}

std::unique_ptr<MultiplexedConnection> ClientPool::open(const ClientStream& first,
                                                        const ConnectionOptions& options,
                                                        bool exclusive) {
  if (!workspace_) workspace_ = std::make_unique<Workspace>();
  return std::make_unique<ClientConnection>(*this, *workspace_, first, options, exclusive);
}

ClientConnection::ClientConnection(MultiplexedPool& pool, Workspace& workspace,
                                   const ClientStream& first, const ConnectionOptions& options,
                                   bool exclusive)
    : MultiplexedConnection(pool, exclusive),
      quic_(pool.context.timers, pool.context.poller, *this, settings_for(first, workspace),
            {*options.tls, pool.tls_session}) {}

ClientConnection::~ClientConnection() {
  // Not in scratch(), which a caller may be using.
  std::array<uint8_t, engine::PolledClient::kMaxPayload> space;
  base::had_memory_for([&] {
    quic_.client().close();
    quic_.send(space);
  });
}

engine::ClientSettings ClientConnection::settings_for(const ClientStream& first,
                                                      Workspace& workspace) {
  engine::ClientSettings settings{
      .path = {.remote = pool_.address.endpoint},
      .server_name = pool_.host,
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
  settings.start_application = [this, &workspace, counters](engine::Streams& quic) {
    auto made = std::make_unique<ClientSession>(Settings{}, workspace, quic, counters);
    session_ = made.get();
    return made;
  };
  return settings;
}

bool ClientConnection::can_open_stream() const {
  return session() != nullptr && session()->requests_left() > 0 &&
         attempts_.size() < kMaxSharedStreams;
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
}

void ClientConnection::upload(Attempt& attempt) {
  RequestBody& body = attempt.stream.body;
  ResponseStream& response = *attempt.response;
  while (body.ready() > 0 && response.buffer().size() < kRequestBuffer) {
    const wire::MutableBytes space =
        response.data_space(std::min(body.ready(), SendBuffer::kBlockSize));
    response.send_body(
        space.first(body.read({reinterpret_cast<char*>(space.data()), space.size()})));
    pool_.context.poller.schedule(attempt.stream.task);
  }
  if (!body.is_sent()) return;
  attempt.is_uploading = false;
  response.finish(body.trailers());
}

bool ClientConnection::cancel(const ClientStream& stream) {
  auto entry = attempts_.extract(*stream.id);
  if (!entry || entry.mapped().response == nullptr) return false;
  Attempt& attempt = entry.mapped();
  if (stream.webtransport != nullptr) {
    attempt.response->webtransport()->close();
    // A browser may leave as soon as it has sent the session's close code, which must still arrive.
    lingering_ = !stream.body.is_empty() && !stream.ended &&
                 (!attempt.is_uploading || base::had_memory_for([&] { upload(attempt); }));
  }
  if (lingering_) {
    attempt.response->detach();
  } else {
    attempt.response->abandon();
  }
  return !stream.ended;
}

void ClientConnection::release(const ClientStream& stream, size_t count) {
  if (ResponseStream* response = attempts_.at(*stream.id).response) response->release(count);
}

wire::MutableBytes ClientConnection::scratch() const {
  auto& buffer = pool_.context.read_buffer;
  return {reinterpret_cast<uint8_t*>(buffer.data()), buffer.size()};
}

void ClientConnection::serve_streams() {
  if (!has_settings()) {
    ClientContext& context = pool_.context;
    (quic_.client().resumed_tls() ? context.resumed_handshakes : context.full_handshakes).add();
    on_settings(session_->requests_left());
  }
  const bool progressed = std::exchange(session_->quic().usage().progress, 0) > 0;
  for (auto& [id, attempt] : attempts_) {
    if (attempt.is_uploading) upload(attempt);
    if (!progressed || attempt.stream.webtransport == nullptr) continue;
    attempt.stream.progressed = true;
    pool_.context.poller.schedule(attempt.stream.task);
  }
}

void ClientConnection::run() try {
  quic_.receive(scratch());
  if (session() != nullptr && session_->peer_settings()) serve_streams();
  quic_.send(scratch());
  if (quic_.client().result() || quic_.socket_error() != 0) return fail(why_it_ended());
  if (!is_idle()) return;
  if (lingering_ && session_->quic().usage().send_bytes > 0) return close_after(kMaxLingering);
  if (has_settings() && session_->is_closing()) return close();
  rest();
} catch (const std::bad_alloc&) {
  fail({Kind::no_resources, "there is no memory"});
}

ClientFailure ClientConnection::why_it_ended() const {
  using Outcome = engine::ClientResult::Outcome;
  const Kind broken = has_settings() ? Kind::closed : Kind::connect_failed;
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

void ClientConnection::fail(const ClientFailure& failure) {
  // Some servers abort on a session that they cannot resume.
  if (failure.kind == Kind::tls_failed) pool_.tls_session.forget();
  for (auto& [id, attempt] : attempts_) {
    if (attempt.response != nullptr) attempt.response->detach();
    lose(attempt.stream, failure);
  }
  attempts_.clear();
  close_for(failure);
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
