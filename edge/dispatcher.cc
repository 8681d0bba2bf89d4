#include "edge/dispatcher.h"

#include <bit>

#include "balancer/routing.h"
#include "base/out_of_memory.h"
#include "wire/reader.h"

namespace quicedge::edge {
namespace {

using negotiation::Verdict;
using wire::Drop;

constexpr size_t kIdSize = crypto::IdIssuer::kIdSize;

// Instances that share a secret must differ here, or each would reset the other's connections.
crypto::IdIssuer::Owner identity(const dataplane::WorkerContext& worker,
                                 const EdgeSettings& settings) {
  const uint64_t mac = wire::Reader(worker.mac).integer(worker.mac.size());
  return {settings.server_id.value_or(static_cast<uint32_t>(mac ^ (mac >> 32 << 16))),
          static_cast<uint16_t>(worker.index)};
}

wire::Datagram datagram_of(const dataplane::Arrival& arrival) {
  return {arrival.path, arrival.ecn, arrival.payload};
}

bool is_handshake(wire::Bytes datagram) {
  const auto packet = wire::read_long_packet(datagram);
  return packet && packet->type == wire::PacketType::handshake;
}

void reply(dataplane::Arrival& arrival, size_t size) {
  if (size == 0) return;
  arrival.action = dataplane::Arrival::Action::reply;
  arrival.reply_size = static_cast<uint16_t>(size);
}

}  // namespace

Edge::Edge(const dataplane::WorkerContext& worker, proxy::ProxyServices& services,
           std::shared_ptr<const EdgeSettings> settings)
    : settings_(std::move(settings)),
      workers_(worker.workers),
      drops_(worker.drops),
      ids_(settings_->engine->secrets, identity(worker, *settings_)),
      admission_(settings_->admission, settings_->engine->secrets, ids_),
      listener_(settings_->versions, settings_->admission, drops_, &admission_),
      proxy_(timers_, services, settings_->proxy),
      http3_(proxy_, settings_->http),
      context_{timers_, worker.sink, drops_, ids_, admission_, http3_, settings_->engine},
      engine_(context_),
      passthrough_(worker, timers_, settings_) {
  share_routes();
}

void Edge::share_routes() {
  std::vector<bool> takes_retry;
  takes_retry.reserve(settings_->passthrough->pools.size());
  for (const auto& pool : settings_->passthrough->pools) {
    takes_retry.push_back(pool.settings.takes_our_retry());
  }
  balancer::share_routes(settings_->proxy->routes, takes_retry, listener_);
}

void Edge::receive(std::span<dataplane::Arrival> burst, const base::Now& now) {
  timers_.set_now(now);
  if (half_configured_) [[unlikely]]
    return drops_.count(Drop::no_memory, burst.size());
  const negotiation::Admission::Burst retries(admission_);
  passthrough::Passthrough::Mask strays = 0;
  for (passthrough::Passthrough::Mask left = passthrough_.claim(burst); left != 0;
       left &= left - 1) {
    dataplane::Arrival& arrival = burst[std::countr_zero(left)];
    bool taken = true;
    switch (arrival.kind) {
      case dataplane::QuicClass::short_header: taken = receive_short(arrival); break;
      case dataplane::QuicClass::long_header: taken = receive_long(arrival); break;
      case dataplane::QuicClass::unknown_version: listen(arrival); break;
      case dataplane::QuicClass::other_port: drops_.count(Drop::other_port); break;
    }
    if (!taken) strays |= left & -left;
  }
  if (strays != 0) passthrough_.route_strays(burst, strays);
}

bool Edge::receive_short(dataplane::Arrival& arrival) {
  const auto not_ours = [this](Drop reason) {
    if (!passthrough_.in_use()) drops_.count(reason);
    return !passthrough_.in_use();
  };
  if (arrival.payload.size() <= kIdSize) return not_ours(Drop::malformed_packet);
  const wire::Bytes id = arrival.payload.subspan(1, kIdSize);
  if (engine_.deliver(datagram_of(arrival), id)) return true;

  // No client holds a reset token for an ID that the cluster did not issue.
  const auto owner = ids_.owner_of(id);
  if (!owner) return not_ours(Drop::unknown_connection);
  if (owner->server_id != ids_.self().server_id) return not_ours(Drop::other_instance);
  if (!steer(arrival, *owner) && listener_.may_answer(arrival.path.remote)) reset(arrival, id);
  return true;
}

void Edge::reset(dataplane::Arrival& arrival, wire::Bytes id) try {
  if (!reset_rate_.take(settings_->admission.resets_per_second, timers_.now().steady)) {
    return drops_.count(Drop::reset_limit);
  }
  const size_t size =
      negotiation::write_stateless_reset(ids_.reset_token(id), random_, arrival.payload);
  size > 0 ? resets_.add() : drops_.count(Drop::unknown_connection);
  reply(arrival, size);
} catch (const std::bad_alloc&) {
  drops_.count(Drop::no_memory);
}

bool Edge::receive_long(dataplane::Arrival& arrival) {
  const auto header = wire::read_invariants(arrival.payload);
  if (header && header->dcid.size() <= wire::ConnectionId::kMaxSize) {
    if (engine_.deliver(datagram_of(arrival), header->dcid)) return true;
    if (passthrough_.claim_long(arrival, *header)) return true;

    // The ID of a Retry names a worker too. Another instance's is no bar: its token is good here.
    const auto owner = header->dcid.size() == kIdSize ? ids_.owner_of(header->dcid) : std::nullopt;
    if (owner && owner->server_id == ids_.self().server_id && steer(arrival, *owner)) return true;
    // What may start a connection goes by its name, never by an ID that the client could pick.
    if (passthrough_.in_use() && is_handshake(arrival.payload)) return false;
  }
  listen(arrival);
  return true;
}

// An ID from before a restart may name a worker that is no more.
bool Edge::steer(dataplane::Arrival& arrival, const crypto::IdIssuer::Owner& owner) const {
  if (arrival.steered || owner.worker == ids_.self().worker || owner.worker >= workers_) {
    return false;
  }
  arrival.action = dataplane::Arrival::Action::steer;
  arrival.owner = owner.worker;
  return true;
}

void Edge::listen(dataplane::Arrival& arrival) try {
  Verdict verdict = listener_.receive(datagram_of(arrival), arrival.payload, timers_.now());
  if (verdict.decision == Verdict::Decision::accept) {
    if (const auto refusal = admit(verdict.flight)) {
      verdict = listener_.refuse(std::move(verdict.flight), *refusal, arrival.payload);
    }
  }
  reply(arrival, verdict.reply_size);
} catch (const std::bad_alloc&) {
  drops_.count(Drop::no_memory);
}

// Leaves the flight where it is if it refuses.
std::optional<negotiation::Refusal> Edge::admit(std::unique_ptr<negotiation::FirstFlight>& flight) {
  if (draining_) {
    return negotiation::Refusal{wire::TransportError::connection_refused, "shutting down"};
  }
  const balancer::RouteTable& routes = settings_->proxy->routes;
  if (passthrough_.in_use()) {
    const auto pool = balancer::passthrough_pool(routes, flight->hello);
    if (pool) return passthrough_.accept(*flight, *pool);
  }
  if (auto refusal = balancer::check_route(routes, flight->hello)) return refusal;

  // Or one client that leaves its handshakes unfinished could hold every place.
  if (flight->proof.kind != negotiation::AddressProof::Kind::none &&
      context_.stats.half_open.value() >= settings_->admission.max_half_open) {
    engine_.evict_half_open();
    observe_load();
  }
  auto refusal = admission_.admit(*flight, timers_.now().steady);
  if (!refusal) engine_.accept(std::move(flight));
  return refusal;
}

bool Edge::poll(const base::Now& now) {
  timers_.set_now(now);
  if (half_configured_) [[unlikely]]
    apply_settings();
  bool worked = timers_.run_due();
  worked |= proxy_.poll();
  if (engine_.backlog() > 0 && admission_.demands_proof() && !half_configured_) retry_backlog();
  worked |= engine_.poll(half_configured_ ? 0 : settings_->admission.handshakes_per_turn);
  listener_.expire(now.steady);
  if (!half_configured_) passthrough_.poll();
  observe_load();
  return worked;
}

// When a flood turns Retry on, the flights that wait are mostly forged. A handshake for each would
// hold real clients up for tens of milliseconds.
void Edge::retry_backlog() {
  engine_.withdraw_unproven([this](const negotiation::FirstFlight& flight) {
    if (flight.server_id) return false;  // its client has our Initial, and takes no Retry
    const wire::MutableBytes space = context_.sink.reserve();
    return !space.empty() && base::had_memory_for([&] {
      const size_t size = admission_.write_retry(negotiation::Attempt::of(flight),
                                                 flight.path.remote, timers_.now().wall, space);
      context_.sink.send(flight.path, wire::Ecn::not_ect, size);
    });
  });
}

void Edge::observe_load() {
  admission_.observe({.connections = context_.stats.connections.value(),
                      .half_open = context_.stats.half_open.value(),
                      .backlog = engine_.backlog(),
                      .flights = listener_.flights().size(),
                      .flight_bytes = listener_.flights().bytes()},
                     timers_.now().steady);
}

base::Instant Edge::next_deadline() const {
  if (engine_.busy()) return timers_.now().steady;
  return std::min({timers_.next_deadline(), listener_.next_deadline(), admission_.next_deadline(),
                   passthrough_.next_deadline()});
}

void Edge::reconfigure(std::shared_ptr<const EdgeSettings> settings) {
  settings_ = std::move(settings);
  apply_settings();
}

void Edge::apply_settings() try {
  ids_.rekey(settings_->engine->secrets);
  admission_.configure(settings_->admission, settings_->engine->secrets);
  listener_.configure(settings_->versions, settings_->admission);
  proxy_.reconfigure(settings_->proxy);
  http3_.configure(settings_->http);
  context_.settings = settings_->engine;
  passthrough_.reconfigure(settings_);
  share_routes();
  half_configured_ = false;
} catch (const std::bad_alloc&) {
  half_configured_ = true;
}

void Edge::drain() {
  draining_ = true;
  engine_.drain();
}

void Edge::report(base::MetricSink& sink) const {
  listener_.report(sink);
  admission_.report(sink);
  context_.stats.report(sink);
  http3_.report(sink);
  proxy_.report(sink);
  passthrough_.report(sink);
  sink.counter("stateless_resets_total", "Stateless resets sent.", {}, resets_.value());
}

}  // namespace quicedge::edge
