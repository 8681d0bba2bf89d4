#include "passthrough/passthrough.h"

#include "dataplane/frame/parser.h"
#include "passthrough/health_probe.h"
#include "wire/host_name.h"

namespace quicedge::passthrough {
namespace {

using namespace std::chrono_literals;
using dataplane::Disposition;
using negotiation::Refusal;
using wire::Drop;

// We cannot see a connection close, so a drain takes this long without traffic to mean that it has.
constexpr base::Duration kSilence = 5s;
constexpr base::Duration kCheckSpacing = 5ms;

}  // namespace

Passthrough::Passthrough(const dataplane::WorkerContext& worker, base::TimerQueue& timers,
                         base::Poller& poller, Link link)
    : link_(std::move(link)),
      timers_(timers),
      poller_(poller),
      sink_(worker.sink),
      drops_(worker.drops),
      tracer_(worker.tracer),
      self_(worker.channel.self()),
      workers_(worker.channel.workers()),
      directory_(worker.channel),
      neighbours_(worker),
      flows_(worker, timers, poller, link_, directory_,
             [this](FlowNumber flow) { read_socket(flow); }),
      forwarder_(worker, timers, link_, flows_),
      checks_(timers, kCheckSpacing,
              [this](balancer::HealthScheduler::Check& check) { return make_probe(check); }) {}

void Passthrough::configure(std::shared_ptr<const PassthroughSnapshot> snapshot,
                            const negotiation::VersionSets& versions,
                            const negotiation::AdmissionSettings& limits) {
  snapshot_ = std::move(snapshot);
  acceptable_ = versions.acceptable;
  ever_had_pools_ |= !snapshot_->pools.empty();
  neighbours_.configure(snapshot_->neighbours);
  flows_.configure(*snapshot_, limits, neighbours_);
  for (const wire::IpAddress& gateway : link_.reply_gateways()) {
    const Neighbours::Mac* mac = gateways_[gateway.is_v4()] = &neighbours_.mac_of(gateway);
    if (gateways_[!gateway.is_v4()] == nullptr) gateways_[!gateway.is_v4()] = mac;
  }
  peers_.clear();
  for (const auto& [id, peer] : snapshot_->peers)
    peers_[id] = {peer.tunnel, &neighbours_.mac_of(peer.next_hop)};
  if (self_ == 0 && !retired_) start_health_checks();
  neighbours_.forget_all_but(flows_.next_hops());
}

void Passthrough::start_health_checks() {
  std::vector<balancer::ResolvedPool> pools;
  pools.reserve(snapshot_->pools.size());
  decltype(checked_) checked;
  for (const auto& [index, pool] : snapshot_->pools) {
    if (!pool.pool->settings().health_check) continue;
    pools.push_back({pool.pool, pool.members});
    for (size_t i = 0; i < pool.destinations.size(); ++i)
      checked[pool.members->servers[i].get()] = pool.destinations[i];
  }
  checked_ = std::move(checked);
  checks_.follow(pools);
}

std::unique_ptr<balancer::Probe> Passthrough::make_probe(balancer::HealthScheduler::Check& check) {
  const auto destination = checked_.find(&check.server());
  if (destination == checked_.end()) throw std::bad_alloc();  // that has cut a reload short
  const wire::Version version =
      wire::contains(acceptable_, wire::Version::v1) ? wire::Version::v1 : acceptable_.front();
  return std::make_unique<QuicProbe>(
      check, QuicProbe::Context{timers_, poller_, link_, neighbours_, forwarder_},
      destination->second, version);
}

// A server with direct return answers from a listener's address, which does not tell it apart.
bool Passthrough::deliver_to_probe(const Arrival& arrival) {
  const wire::Endpoint& sender = arrival.path.remote;
  if (std::ranges::count(link_.listeners(), sender) == 0) {
    return checks_.deliver(sender, arrival.payload);
  }
  return checks_.deliver_to_all(arrival.payload);
}

void Passthrough::route_known_flows(std::span<Arrival> burst) {
  if (gateways_[0] != nullptr) reply_via_gateway(burst);
  if (!in_use()) return;
  now_ = Tick(timers_.now().steady);

  const FlowTable& table = flows_.table();
  std::array<uint32_t, dataplane::kBurst> hashes;
  for (size_t i = 0; i < burst.size(); ++i) {
    hashes[i] = table.hash(burst[i].path.remote, burst[i].path.local);
    table.prefetch_slot(hashes[i]);
  }
  std::array<bool, dataplane::kBurst> has_flow;
  for (size_t i = 0; i < burst.size(); ++i) has_flow[i] = table.prefetch_flow(hashes[i]);

  for (size_t i = 0; i < burst.size(); ++i) {
    Arrival& arrival = burst[i];
    if (arrival.path.is_proxied() || arrival.disposition.is_routed()) [[unlikely]]
      continue;
    if (arrival.steer_tag != 0) [[unlikely]] {
      if (arrival.kind != dataplane::QuicClass::icmp_error)
        arrival.disposition = continue_lookup(arrival);
    } else if (arrival.kind == dataplane::QuicClass::other_port) {
      arrival.disposition = route_reply(arrival, hashes[i]);
    } else if (arrival.kind == dataplane::QuicClass::short_header && has_flow[i]) {
      arrival.disposition = route_short_header(arrival, hashes[i]);
    }
  }
}

// Behind direct server return, the sender is a balancer and the way back does not lead through it.
void Passthrough::reply_via_gateway(std::span<Arrival> burst) const {
  for (Arrival& arrival : burst) {
    const Neighbours::Mac& mac = *gateways_[arrival.path.remote.address.is_v4()];
    if (mac) arrival.path.hop = {*mac};
  }
}

inline Disposition Passthrough::route_short_header(Arrival& arrival, uint32_t hash) {
  const FlowNumber flow = flows_.table().find(hash, [&](FlowNumber candidate) {
    return flows_.is_from_client(flows_[candidate], arrival.path) &&
           flows_[candidate].has_id(arrival.payload.subspan(1));
  });
  if (flow == kNoFlow) return Disposition::unrouted();
  flows_[flow].handshaking = false;
  return to_server(arrival, flow, /*by_id=*/true);
}

inline void Passthrough::note_reply(FlowNumber number, Flow& flow, wire::Bytes payload) {
  flow.heard_server = true;
  flow.last_seen = now_;
  if (flow.recorded) [[unlikely]]
    flows_.record(number).bytes_sent += payload.size();
  if (wire::is_long_header(payload[0])) {
    // Version Negotiation only echoes the client's own choice.
    const auto header = wire::read_invariants(payload);
    if (header && header->version != wire::Version::negotiation) {
      flows_.learn(number, IdMark(header->scid));
    }
  } else if (!flow.answered && flow.client_continued) [[unlikely]] {
    // quic-go may switch to an ID from a NEW_CONNECTION_ID frame before it has used the first.
    // Then the server's short header is the evidence that the client has answered.
    flows_.mark_answered(number);
  }
}

void Passthrough::read_socket(FlowNumber number) {
  now_ = Tick(timers_.now().steady);
  Flow& flow = flows_[number];
  LocalSocket& socket = *flows_.socket(number);
  for (size_t count = 0; count < dataplane::kBurst; ++count) {
    const wire::MutableBytes space = sink_.reserve();
    if (space.empty()) break;
    const auto size = socket.receive(space);
    if (!size) return;
    if (*size > sink_.max_payload(flow.client.address)) {
      drops_.count(Drop::too_big);
    } else if (*size > 0) {
      note_reply(number, flow, space.first(*size));
      forwarder_.send_to_client(flow, *size);
    }
  }
  socket.read_later();
}

inline Disposition Passthrough::route_reply(Arrival& arrival, uint32_t hash) {
  const uint16_t port = arrival.path.local.port;
  if (port < kCheckPort) return dataplane::drop(drops_, Drop::other_port);
  const FlowNumber number = flows_.find_by_server(hash, arrival.path);
  if (number != kNoFlow) [[likely]] {
    Flow& flow = flows_[number];
    note_reply(number, flow, arrival.payload);
    return forwarder_.to_client(arrival, flow);
  }
  if (const auto home = flows_.inherited_elsewhere(arrival.path)) return Disposition::steer(*home);
  if (const unsigned owner = flows_.owner_of(arrival.path); owner != self_)
    return Disposition::steer(owner);
  if (port == kCheckPort && deliver_to_probe(arrival)) {
    return Disposition::consumed();
  }
  return dataplane::drop(drops_, Drop::other_port);
}

// Only a client that gets the server's packets can know its ID (RFC 9000 §8.1).
Disposition Passthrough::to_server(Arrival& arrival, FlowNumber number, bool by_id) {
  Flow& flow = flows_[number];
  flow.last_seen = now_;
  flow.packets += flow.packets < UINT8_MAX ? 1 : 0;
  if (flow.recorded) [[unlikely]]
    flows_.record(number).bytes_received += arrival.payload.size();
  if (by_id) {
    flow.set_hop(arrival.path.hop);
    if (!flow.answered && flow.heard_server) [[unlikely]]
      flows_.mark_answered(number);
  } else if (flow.heard_server) {
    flow.client_continued = true;
  }
  return forwarder_.to_server(arrival, number, flow);
}

Disposition Passthrough::continue_handshake(Arrival& arrival, const wire::Invariants& header) {
  if (!in_use() || arrival.path.is_proxied()) return Disposition::unrouted();
  if (const auto home = flows_.inherited_elsewhere(arrival.path)) return Disposition::steer(*home);
  const Flows::Siblings siblings = flows_.of_client(arrival.path);
  for (const FlowNumber flow : siblings) {
    if (flows_[flow].has_id(header.dcid)) return to_server(arrival, flow, /*by_id=*/true);
  }
  for (const FlowNumber number : siblings) {
    const Flow& flow = flows_[number];
    const FlowHistory& history = flows_.table().history(number);
    if (history.scid != hash_of(header.scid)) continue;
    if (history.first_dcid == hash_of(header.dcid)) {
      // After the server's Version Negotiation, the client's new version must be acceptable here
      // too.
      if (!wire::contains(acceptable_, header.version)) continue;
    } else if (header.scid.empty() && !(flow.handshaking && flow.port == 0) &&
               header.dcid.size() >= IdMark::kMinSize) {
      continue;  // a new connection from an old port, which an empty ID cannot tell apart
    } else if (flow.port == 0) {
      flows_.learn(number, IdMark(header.dcid));  // without NAT, only the client shows it to us
    }
    return to_server(arrival, number, /*by_id=*/false);
  }
  return Disposition::unrouted();
}

std::optional<Refusal> Passthrough::accept(const negotiation::FirstFlight& flight) {
  if (flight.path.is_proxied()) {
    return Refusal{wire::TransportError::connection_refused,
                   "a client behind a PROXY header cannot be passed through"};
  }
  const PassthroughSnapshot::Pool& pool = snapshot_->pools.at(*flight.route.passthrough_pool);
  const auto server = choose_server(flight, pool);
  if (!server) {
    // If only a MAC address is missing, it may be known by the time the client retransmits.
    const auto is_healthy = [&](size_t i) {
      const balancer::Health& health = pool.members->servers[i]->health;
      return health.passes_checks() && !health.is_drained() &&
             pool.destinations[i]->reach != Destination::Reach::none;
    };
    if (pool.members->maglev.find(0, is_healthy)) {
      drops_.count(Drop::no_neighbour, flight.datagrams.size());
      return std::nullopt;
    }
    no_server_.add();
    return Refusal{wire::TransportError::connection_refused, "no server is available"};
  }
  const FlowNumber number = flows_.find_or_open(flight.path, *server, now_);
  if (number == kNoFlow) return Refusal{wire::TransportError::connection_refused, "too many flows"};

  Flow& flow = flows_[number];
  flow.handshaking = true;
  flow.last_seen = now_;
  FlowHistory& history = flows_.table().history(number);
  history.first_dcid = hash_of(flight.dcid.bytes());
  history.scid = hash_of(flight.scid.bytes());
  if (flight.proof.kind != negotiation::AddressProof::Kind::none) flow.proven = true;
  if (flight.proof.kind == negotiation::AddressProof::Kind::retry) flows_.mark_answered(number);
  if (tracer_.is_active()) [[unlikely]] {
    flows_.announce(number, "passthrough",
                    wire::canonical_host(flight.hello.server_name.value_or("")),
                    flight.original->version);
  }
  for (const auto& [payload, ecn] : flight.datagrams) {
    if (flow.recorded) flows_.record(number).bytes_received += payload.size();
    forwarder_.copy_to_server(payload, ecn, number);
  }
  return std::nullopt;
}

bool Passthrough::is_usable(const PassthroughSnapshot::Pool& pool, size_t index) const {
  const balancer::Health& health = pool.members->servers[index]->health;
  return health.passes_checks() && !health.is_drained() &&
         flows_.target(pool.destinations[index]->number).mac->has_value();
}

std::optional<uint32_t> Passthrough::hash_to_server(const wire::Path& client,
                                                    const PassthroughSnapshot::Pool& pool) const {
  const auto index = pool.members->maglev.find(flows_.stable_hash(client),
                                               [&](size_t each) { return is_usable(pool, each); });
  return index ? std::optional(pool.destinations[*index]->number) : std::nullopt;
}

std::optional<uint32_t> Passthrough::choose_server(const negotiation::FirstFlight& flight,
                                                   const PassthroughSnapshot::Pool& pool) const {
  // A flight that follows a server's Version Negotiation belongs with that server, whatever has
  // become of the pool meanwhile.
  for (const FlowNumber sibling : flows_.of_client(flight.path)) {
    const Flow& flow = flows_[sibling];
    for (size_t i = 0; flow.handshaking && i < pool.destinations.size(); ++i) {
      if (pool.destinations[i]->number == flow.server && is_usable(pool, i)) return flow.server;
    }
  }
  return hash_to_server(flight.path, pool);
}

Disposition Passthrough::route_to_peer(Arrival& arrival, uint32_t server_id) {
  const auto peer = peers_.find(server_id);
  if (peer == peers_.end() || arrival.tunnelled || arrival.steered || retired_)
    return Disposition::unrouted();
  return forwarder_.to_peer(arrival, peer->second.tunnel, *peer->second.mac);
}

void Passthrough::on_message(const dataplane::Message& message) {
  // Losing one does little harm: a neighbour is announced again, and an ID matters only if its
  // client migrates.
  base::had_memory_for([&] {
    if (message.tag == kNeighbour) {
      neighbours_.on_message(message.as<NeighbourMessage>());
    } else {
      directory_.on_message(message.tag, message.as<IdMessage>());
    }
  });
}

void Passthrough::save(SavedFlows& out) const {
  flows_.save(out);
  if (self_ == 0) neighbours_.save(out.neighbours);
}

void Passthrough::restore(const SavedFlows& saved,
                          std::span<const std::shared_ptr<Destination>> destinations,
                          const std::shared_ptr<InheritedFlows>& inherited) {
  for (const NeighbourMessage& neighbour : saved.neighbours) neighbours_.on_message(neighbour);
  if (saved.flows.empty()) return;
  ever_had_pools_ = true;
  flows_.restore(saved, destinations, inherited, neighbours_);
}

void Passthrough::retire() {
  retired_ = true;
  checks_.follow({});
  flows_.retire();
  busy_flows_.set(0);
}

void Passthrough::update_reachability() {
  for (const auto& [index, pool] : snapshot_->pools) {
    for (size_t i = 0; i < pool.destinations.size(); ++i) {
      const Target& target = flows_.target(pool.destinations[i]->number);
      pool.members->servers[i]->health.set_reachable(target.mac->has_value());
    }
  }
}

void Passthrough::poll() {
  if (retired_ || (!in_use() && gateways_[0] == nullptr && !has_peers())) return;
  const base::Instant now = timers_.now().steady;
  neighbours_.ask(now);
  if (neighbours_.take_changed() && self_ == 0) update_reachability();
  flows_.expire(now);

  const uint64_t forwarded = forwarder_.forwarded();
  if (forwarded != std::exchange(forwarded_before_, forwarded)) last_forwarded_ = now;
  busy_flows_.set(now - last_forwarded_ < kSilence ? flows_.table().size() : 0);
}

base::Instant Passthrough::next_deadline() const {
  if (retired_) return base::kNever;
  return std::min(neighbours_.next_deadline(), flows_.next_deadline());
}

void Passthrough::report(base::MetricSink& sink) const {
  flows_.report(sink);
  forwarder_.report(sink);
  sink.counter("refused_flows_total", "Passthrough flows refused, by reason.",
               {{"reason", "no_server"}}, no_server_.value());
  constexpr std::string_view kHelp =
      "Datagrams that matched no flow and were routed by their connection ID.";
  sink.counter("routed_ids_total", kHelp, {{"by", "quic_lb"}}, routed_by_id_.value());
  sink.counter("routed_ids_total", kHelp, {{"by", "table"}}, moved_.value());
}

}  // namespace quicedge::passthrough
