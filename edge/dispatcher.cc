#include "edge/dispatcher.h"

#include "balancer/routing.h"
#include "base/out_of_memory.h"
#include "dataplane/frame/icmp.h"
#include "edge/flight_trace.h"
#include "edge/tcp_front.h"
#include "wire/host_name.h"
#include "wire/reader.h"

namespace quicedge::edge {
namespace {

using dataplane::Disposition;
using negotiation::Verdict;
using wire::Drop;

constexpr size_t kIdSize = crypto::IdIssuer::kIdSize;
constexpr size_t kMtuReportsPerSecond = 1000;
constexpr uint32_t kMtuReport = passthrough::kMessageTags;  // a message's tag

// Instances that share a secret must differ here, or each would reset the other's connections.
crypto::IdIssuer::Owner identity(const dataplane::WorkerContext& worker, const Settings& settings) {
  const uint64_t mac = wire::Reader(worker.mac).integer(worker.mac.size());
  return {settings.server_id.value_or(static_cast<uint32_t>(mac ^ (mac >> 32 << 16))),
          static_cast<uint8_t>(worker.channel.self()), settings.generation};
}

wire::Tracer::Queue connection_log_of(const Settings& settings, unsigned worker) {
  return settings.connection_log.empty() ? nullptr : settings.connection_log[worker];
}

wire::Datagram datagram_of(const dataplane::Arrival& arrival) {
  return {arrival.path, arrival.ecn, arrival.payload};
}

bool is_handshake(wire::Bytes datagram) {
  const auto packet = wire::read_long_packet(datagram);
  return packet && packet->type == wire::PacketType::handshake;
}

}  // namespace

Dispatcher::Dispatcher(const dataplane::WorkerContext& worker, proxy::ProxyServices& services,
                       std::shared_ptr<const Settings> settings)
    : settings_(std::move(settings)),
      channel_(worker.channel),
      drops_(worker.drops),
      tracer_(worker.tracer),
      old_processes_(worker.old_processes),
      timers_(worker.started),
      ids_(settings_->engine->secrets, identity(worker, *settings_), settings_->former_secrets),
      admission_(settings_->admission, settings_->engine->secrets, ids_),
      listener_(settings_->versions, settings_->admission, drops_, &admission_),
      proxy_(timers_, tracer_, worker.channel.self(), services, settings_->proxy),
      http3_(proxy_, settings_->http),
      context_{timers_, worker.sink, drops_, tracer_, ids_, admission_, http3_, settings_->engine},
      engine_(context_),
      passthrough_(worker, timers_, proxy_.poller(), settings_->passthrough->link) {
  passthrough_.configure(settings_->passthrough, settings_->versions, settings_->admission);
  follow_routes();
  tracer_.log_connections_to(connection_log_of(*settings_, ids_.self().worker));
  if (!settings_->tcp_ports.empty())
    tcp_ = std::make_unique<TcpFront>(worker, context_, proxy_.poller(), http3_, settings_);
}

Dispatcher::~Dispatcher() = default;

bool Dispatcher::on_link_frame(wire::Bytes frame) {
  return passthrough_.on_link_frame(frame) || on_other_protocol(frame);
}

Disposition Dispatcher::on_icmp_error(const Arrival& arrival) {
  const dataplane::IcmpError error = *dataplane::read_icmp_error(arrival.payload);
  const bool shared = !arrival.steered && share_mtu_report(error);
  if (passthrough_.in_use()) return passthrough_.route_icmp_error(arrival, error);
  return shared ? Disposition::consumed() : dataplane::drop(drops_, Drop::other_protocol);
}

bool Dispatcher::share_mtu_report(const dataplane::IcmpError& error) {
  if (error.kind != dataplane::IcmpError::Kind::too_big) return false;
  const auto report = engine::MtuReports::read(error.path, error.max_payload, error.quoted);
  if (!report || channel_.backlog() > 0 ||
      !mtu_report_rate_.take(kMtuReportsPerSecond, timers_.now().steady)) {
    return false;
  }
  mtu_reports_.add();
  return base::had_memory_for([&] {
    for (unsigned worker = 0; worker < channel_.workers(); ++worker) {
      channel_.post(worker, dataplane::Message::of(kMtuReport, *report));
    }
  });
}

void Dispatcher::on_message(const dataplane::Message& message) {
  if (message.tag != kMtuReport) return passthrough_.on_message(message);
  base::had_memory_for([&] {
    context_.mtu_reports.add(message.as<engine::MtuReports::Report>(), timers_.now().steady);
  });
}

bool Dispatcher::on_other_protocol(wire::Bytes frame) {
  return tcp_ && tcp_->take(frame);
}

void Dispatcher::receive(std::span<Arrival> burst, const base::Now& now) {
  timers_.set_now(now);
  if (half_configured_) [[unlikely]] {
    for (Arrival& arrival : burst) arrival.disposition = dataplane::drop(drops_, Drop::no_memory);
    return;
  }
  overload_.begin_burst(
      burst.size(), context_.stats.connections.value() > 0 || passthrough_.has_flows(), now.steady);
  if (tracer_.captures()) [[unlikely]]
    capture(burst);
  if (!settings_->proxies.empty()) [[unlikely]]
    proxied_.add(take_proxy_headers(settings_->proxies, burst, drops_));
  passthrough_.route_known_flows(burst);
  only_passes_through_ = !ever_terminated_ && !passthrough_.has_peers() && old_processes_.empty() &&
                         passthrough_.in_use();

  const negotiation::Admission::Burst retry_packets(admission_);
  bool any_unrouted = false;
  for (Arrival& arrival : burst) {
    if (arrival.disposition.is_routed()) continue;
    arrival.disposition = dispatch(arrival);
    any_unrouted |= !arrival.disposition.is_routed();
  }
  if (any_unrouted) passthrough_.route_by_connection_id(burst);
}

// Each datagram once: where it arrives, or else on the worker that knows its connection's name.
void Dispatcher::capture(std::span<const Arrival> burst) {
  for (const Arrival& arrival : burst) {
    if (arrival.kind == dataplane::QuicClass::icmp_error ||
        (arrival.steered && !tracer_.captures_by_name()))
      continue;
    tracer_.datagram(wire::Tracer::Direction::received, arrival.path, arrival.payload);
  }
}

inline Disposition Dispatcher::dispatch(Arrival& arrival) {
  switch (arrival.kind) {
    case dataplane::QuicClass::short_header:
      return only_passes_through_ ? not_ours(arrival, Drop::unknown_connection)
                                  : on_short_header(arrival);
    case dataplane::QuicClass::long_header: return on_long_header(arrival);
    case dataplane::QuicClass::unknown_version: return listen_or_queue(arrival);
    case dataplane::QuicClass::icmp_error: return on_icmp_error(arrival);
    case dataplane::QuicClass::other_port: break;
  }
  return dataplane::drop(drops_, Drop::other_port);
}

Disposition Dispatcher::on_short_header(Arrival& arrival) {
  if (arrival.payload.size() <= kIdSize) return not_ours(arrival, Drop::malformed_packet);
  const wire::Bytes id = arrival.payload.subspan(1, kIdSize);
  if (engine_.deliver(datagram_of(arrival), id)) return Disposition::consumed();

  // No client holds a reset token for an ID that the cluster did not issue.
  const auto owner = ids_.owner_of(id);
  if (!owner) return not_ours(arrival, Drop::unknown_connection);
  if (const auto old = to_old_process(*owner)) return *old;
  if (owner->server_id != ids_.self().server_id) {
    const Disposition to_peer = passthrough_.route_to_peer(arrival, owner->server_id);
    return to_peer.is_routed() ? to_peer : not_ours(arrival, Drop::other_instance);
  }
  if (should_steer(arrival, *owner)) return Disposition::steer(owner->worker);
  return listener_.may_answer(arrival.path) ? reset(arrival, id) : Disposition::consumed();
}

Disposition Dispatcher::on_long_header(Arrival& arrival) {
  const auto header = wire::read_invariants(arrival.payload);
  if (!header || header->dcid.size() > wire::ConnectionId::kMaxSize)
    return listen_or_queue(arrival);
  // Under overload, the costlier search for an ID that the client chose can wait with its datagram.
  if ((!overload_.is_overloaded() || header->dcid.size() == kIdSize) &&
      engine_.deliver(datagram_of(arrival), header->dcid)) {
    return Disposition::consumed();
  }
  const Disposition passed = passthrough_.continue_handshake(arrival, *header);
  if (passed.is_routed()) return passed;

  // A Retry packet's ID names a worker too. If another instance sent it, its token is valid here.
  const auto owner = header->dcid.size() == kIdSize ? ids_.owner_of(header->dcid) : std::nullopt;
  if (const auto old = owner ? to_old_process(*owner) : std::nullopt;
      old && !answers_retry(arrival))
    return *old;
  if (owner && should_steer(arrival, *owner)) return Disposition::steer(owner->worker);
  if (owner && passthrough_.has_peers() && owner->server_id != ids_.self().server_id &&
      !answers_retry(arrival)) {
    const Disposition to_peer = passthrough_.route_to_peer(arrival, owner->server_id);
    if (to_peer.is_routed()) return to_peer;
  }
  // A packet that may start a connection is routed by its SNI, never by an ID that the client
  // chose.
  if (passthrough_.in_use() && is_handshake(arrival.payload))
    return not_ours(arrival, Drop::unknown_connection);
  return listen_or_queue(arrival);
}

inline Disposition Dispatcher::not_ours(const Arrival& arrival, Drop reason) {
  return passthrough_.in_use() && !arrival.path.is_proxied() ? Disposition::unrouted()
                                                             : dataplane::drop(drops_, reason);
}

// An ID from before a restart may name a worker that no longer exists.
bool Dispatcher::should_steer(const Arrival& arrival, const crypto::IdIssuer::Owner& owner) const {
  return !arrival.steered && owner.process() == ids_.self().process() &&
         owner.worker != ids_.self().worker && owner.worker < channel_.workers();
}

Disposition Dispatcher::reset(Arrival& arrival, wire::Bytes id) try {
  if (!reset_rate_.take(settings_->admission.resets_per_second, timers_.now().steady)) {
    return dataplane::drop(drops_, Drop::reset_limit);
  }
  const size_t size =
      negotiation::write_stateless_reset(ids_.reset_token(id), context_.random, arrival.payload);
  if (size == 0) return dataplane::drop(drops_, Drop::unknown_connection);
  resets_.add();
  return Disposition::reply(size);
} catch (const std::bad_alloc&) {
  return dataplane::drop(drops_, Drop::no_memory);
}

Disposition Dispatcher::listen_or_queue(Arrival& arrival) try {
  const bool waits = must_wait(arrival);
  overload_.count_stranger(waits);
  if (!waits) return Disposition::reply(listen(datagram_of(arrival), arrival.payload));
  if (waiting_.is_full() ||
      !waiting_.push(datagram_of(arrival), listener_.bytes_needed(arrival.payload))) {
    return dataplane::drop(drops_, Drop::overload);
  }
  queued_.add();
  return Disposition::consumed();
} catch (const std::bad_alloc&) {
  return dataplane::drop(drops_, Drop::no_memory);
}

// A real client's answer should not wait for further bursts of a flood.
bool Dispatcher::is_urgent() const {
  return overload_.is_mostly_strangers() && admission_.demands_proof() && engine_.busy();
}

void Dispatcher::set_behind(bool behind) {
  overload_.set_behind(behind, timers_.now().steady);
}

bool Dispatcher::must_wait(const Arrival& arrival) {
  if (!overload_.is_overloaded()) [[likely]]
    return false;
  if (arrival.kind != dataplane::QuicClass::long_header) return true;
  const auto packet = wire::read_long_packet(arrival.payload);
  return !packet || admission_.peek_at_token(*packet, arrival.path.remote, timers_.now().wall) ==
                        negotiation::AddressProof::Kind::none;
}

bool Dispatcher::serve_waiting() {
  const size_t count = std::min(waiting_.size(), overload_.answers());
  if (count == 0) return false;
  std::array<size_t, OverloadPolicy::kAnswersPerTurn> replies{};
  {
    const negotiation::Admission::Burst retry_packets(admission_);
    for (size_t i = 0; i < count; ++i) {
      WaitingRoom::Entry& entry = waiting_[i];
      waiting_.prefetch(i + 1);
      const wire::Datagram datagram{entry.path, entry.ecn, entry.payload()};
      // An earlier datagram may have opened its connection since.
      const auto header = wire::read_invariants(datagram.payload);
      if (!header || header->dcid.size() > wire::ConnectionId::kMaxSize ||
          !engine_.deliver(datagram, header->dcid)) {
        replies[i] = listen(datagram, entry.payload());
      }
    }
  }
  for (size_t i = 0; i < count; ++i) {
    if (replies[i] == 0) continue;
    if (!wire::send_copy(context_.sink, waiting_[i].path,
                         waiting_[i].payload().first(replies[i]))) {
      drops_.count(Drop::no_buffer);
    }
  }
  waiting_.pop(count);
  return true;
}

size_t Dispatcher::listen(const wire::Datagram& datagram, wire::MutableBytes payload) try {
  std::array<uint8_t, 5> first_bytes{};
  if (tracer_.is_on()) [[unlikely]]
    std::copy_n(payload.begin(), std::min(payload.size(), first_bytes.size()), first_bytes.begin());
  Verdict verdict = listener_.receive(datagram, payload, timers_.now());
  if (tracer_.is_on()) [[unlikely]]
    trace_verdict(tracer_, datagram.path, first_bytes, verdict);
  if (verdict.decision == Verdict::Decision::accept) {
    if (const auto refusal = admit(verdict.flight)) {
      if (tracer_.is_on()) trace_refusal(tracer_, *verdict.flight, *refusal);
      verdict = listener_.refuse(std::move(verdict.flight), *refusal, payload);
    }
  }
  if (verdict.error == wire::TransportError::tls_no_application_protocol) [[unlikely]] {
    context_.stats.failed_handshakes[static_cast<size_t>(engine::HandshakeFailure::alpn)].add();
  }
  return verdict.reply_size;
} catch (const std::bad_alloc&) {
  drops_.count(Drop::no_memory);
  return 0;
}

// Leaves the flight where it is if it refuses.
std::optional<negotiation::Refusal> Dispatcher::admit(
    std::unique_ptr<negotiation::FirstFlight>& flight) {
  if (draining_) {
    return negotiation::Refusal{wire::TransportError::connection_refused, "shutting down"};
  }
  if (std::ranges::count(settings_->retiring, flight->path.local) > 0) {
    return negotiation::Refusal{wire::TransportError::connection_refused,
                                "this listener has been removed"};
  }
  if (flight->route.passthrough_pool) {
    if (!flight->route.access->admits(flight->path.remote.address)) {
      context_.stats.denied.add();
      return negotiation::Refusal{wire::TransportError::connection_refused,
                                  "this address is not allowed"};
    }
    // The client will send it again, to the new process.
    if (retired_) return std::nullopt;
    const auto refusal = admission_.check_prefix_rate(*flight, timers_.now().steady);
    return refusal ? refusal : passthrough_.accept(*flight);
  }
  if (auto refusal = balancer::check_route(*flight)) return refusal;
  if (auto refusal = check_name(*flight)) return refusal;

  // Otherwise one client that leaves its handshakes unfinished could fill every slot.
  if (flight->proof.kind != negotiation::AddressProof::Kind::none &&
      context_.stats.half_open.value() >= settings_->admission.max_half_open) {
    engine_.evict_half_open();
    observe_load();
  }
  auto refusal = admission_.admit(*flight, timers_.now().steady);
  if (refusal) return refusal;
  engine_.accept(std::move(flight));
  if (retired_) engine_.drain();
  observe_load();  // a flood turns Retry on within the turn that brings it
  return std::nullopt;
}

std::optional<negotiation::Refusal> Dispatcher::check_name(const negotiation::FirstFlight& flight) {
  const engine::TlsSettings& tls = settings_->engine->tls;
  if (!tls.strict_sni ||
      tls.identity_for(wire::canonical_host(flight.hello.server_name.value_or("")),
                       flight.path.local.address) != nullptr) {
    return std::nullopt;
  }
  context_.stats.failed_handshakes[static_cast<size_t>(engine::HandshakeFailure::unknown_name)]
      .add();
  return negotiation::Refusal{wire::TransportError::tls_unrecognized_name,
                              "no certificate has this name"};
}

bool Dispatcher::poll(const base::Now& now) {
  timers_.set_now(now);
  if (half_configured_) [[unlikely]]
    apply_settings();
  // After a pause, answers that came in time must be read before their timeouts run.
  bool worked = proxy_.poll();
  if (!proxy_.is_behind()) worked |= timers_.run_due();
  if (engine_.backlog() > 0 && admission_.demands_proof() && !half_configured_) retry_backlog();
  worked |= engine_.poll(handshakes_this_turn());
  if (!half_configured_) worked |= serve_waiting();
  listener_.expire(now.steady);
  if (!half_configured_) passthrough_.poll();
  observe_load();
  return worked;
}

size_t Dispatcher::handshakes_this_turn() {
  if (half_configured_ || !engine_.has_handshakes()) return 0;
  return overload_.grant_handshakes(settings_->admission.handshakes_per_turn, waiting_.size() > 0);
}

// When a flood turns Retry on, the flights that wait are mostly forged. A handshake for each would
// delay real clients by tens of milliseconds.
void Dispatcher::retry_backlog() {
  engine_.withdraw_unproven([this](const negotiation::FirstFlight& flight) {
    if (flight.server_id) return false;  // its client has our Initial, and would ignore it
    const wire::MutableBytes space = context_.sink.reserve();
    return !space.empty() && base::had_memory_for([&] {
      const size_t size = admission_.write_retry(negotiation::Attempt::of(flight),
                                                 flight.path.remote, timers_.now().wall, space);
      context_.sink.send(flight.path, wire::Ecn::not_ect, size);
    });
  });
}

void Dispatcher::observe_load() {
  admission_.observe({.connections = context_.stats.connections.value(),
                      .half_open = context_.stats.half_open.value(),
                      .backlog = engine_.backlog(),
                      .flights = listener_.flights().size(),
                      .flight_bytes = listener_.flights().bytes(),
                      .unanswered_flows = passthrough_.unanswered_flows()},
                     timers_.now().steady);
}

base::Instant Dispatcher::next_deadline() const {
  if (engine_.busy() || (waiting_.size() > 0 && !half_configured_)) return timers_.now().steady;
  return std::min({timers_.next_deadline(), listener_.next_deadline(), admission_.next_deadline(),
                   passthrough_.next_deadline()});
}

void Dispatcher::reconfigure(std::shared_ptr<const Settings> settings) {
  settings_ = std::move(settings);
  apply_settings();
}

void Dispatcher::apply_settings() try {
  ids_.rekey(settings_->engine->secrets);
  admission_.configure(settings_->admission, settings_->engine->secrets);
  listener_.configure(settings_->versions, settings_->admission);
  proxy_.reconfigure(settings_->proxy);
  http3_.configure(settings_->http);
  context_.settings = settings_->engine;
  engine_.recheck_memory();
  passthrough_.configure(settings_->passthrough, settings_->versions, settings_->admission);
  follow_routes();
  tracer_.log_connections_to(connection_log_of(*settings_, ids_.self().worker));
  half_configured_ = false;
} catch (const std::bad_alloc&) {
  half_configured_ = true;
}

void Dispatcher::follow_routes() {
  const balancer::Routing& routing = *settings_->proxy->routing;
  routing.attach_to(listener_);
  listener_.set_ech_keys(settings_->engine->tls.ech_keys);
  const auto& routes = routing.routes.routes();
  ever_terminated_ |= routes.empty() || !std::ranges::all_of(routes, &balancer::Route::passthrough);
}

void Dispatcher::drain() {
  draining_ = true;
  engine_.drain();
  if (tcp_) tcp_->server().drain();
}

void Dispatcher::trace_to(wire::Tracer::Queue queue, wire::TraceFilter filter) {
  tracer_.trace_to(std::move(queue), std::move(filter));
  if (!tracer_.is_on()) return;
  engine_.announce_connections();
  if (tcp_) tcp_->server().announce_connections();
}

void Dispatcher::report(base::MetricSink& sink) const {
  listener_.report(sink);
  admission_.report(sink);
  context_.stats.report(sink);
  http3_.report(sink);
  proxy_.report(sink);
  passthrough_.report(sink);
  if (tcp_) tcp_->report(sink);
  sink.counter("stateless_resets_total", "Stateless resets sent.", {}, resets_.value());
  sink.counter("icmp_too_big_total", "ICMP messages that say a listener's packet was too big.", {},
               mtu_reports_.value());
  sink.counter("proxied_packets_total",
               "Datagrams that came with a PROXY header from a trusted sender.", {},
               proxied_.value());
  sink.counter("queued_packets_total",
               "Datagrams of clients without a token that had to wait for other work.", {},
               queued_.value());
}

}  // namespace quicedge::edge
