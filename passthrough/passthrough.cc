#include "passthrough/passthrough.h"

#include "dataplane/frame/parser.h"

namespace quicedge::passthrough {
namespace {

using namespace std::chrono_literals;
using negotiation::Refusal;
using wire::Drop;

// A connection's end does not show, so a drain takes this much silence for it.
constexpr base::Duration kSilence = 5s;
constexpr base::Duration kMailRetry = 1ms;
constexpr base::Duration kCheckSpacing = 5ms;

}  // namespace

Passthrough::Passthrough(const dataplane::WorkerContext& worker, base::TimerQueue& timers,
                         std::shared_ptr<const edge::EdgeSettings> settings)
    : timers_(timers),
      sink_(worker.sink),
      drops_(worker.drops),
      courier_(settings->passthrough->mail, worker.index, worker.workers),
      neighbours_(worker, courier_),
      flows_(worker, directory_),
      forwarder_(worker) {
  timers_.set_now({std::chrono::steady_clock::now(), std::chrono::system_clock::now()});
  reconfigure(std::move(settings));
}

void Passthrough::reconfigure(std::shared_ptr<const edge::EdgeSettings> settings) {
  settings_ = std::move(settings);
  ever_had_pools_ |= !snapshot().pools.empty();
  neighbours_.configure(snapshot().neighbours);
  flows_.configure(snapshot(), settings_->admission, neighbours_);
  forwarder_.configure(snapshot());
  for (const wire::IpAddress& gateway : snapshot().reply_gateways) {
    const Neighbours::Mac* mac = gateways_[gateway.is_v4()] = &neighbours_.mac_of(gateway);
    if (gateways_[!gateway.is_v4()] == nullptr) gateways_[!gateway.is_v4()] = mac;
  }
  if (courier_.self() == 0) start_health_checks();
}

void Passthrough::start_health_checks() {
  checks_.clear();
  const wire::VersionList& acceptable = settings_->versions.acceptable;
  const wire::Version version =
      wire::contains(acceptable, wire::Version::v1) ? wire::Version::v1 : acceptable.front();
  base::Duration delay{};
  for (const auto& pool : snapshot().pools) {
    const auto& check = pool.settings.health_check;
    for (const auto& backend : pool.backends) {
      if (!check) {
        backend->health.forget();
        continue;
      }
      delay += kCheckSpacing;
      checks_.emplace(std::piecewise_construct, std::tie(backend->address),
                      std::forward_as_tuple(timers_, sink_, flows_.target(backend->number),
                                            snapshot().sources[backend->sources.front()], *check,
                                            version, delay % check->schedule.interval));
    }
  }
}

Passthrough::Mask Passthrough::claim(std::span<dataplane::Arrival> burst) {
  static_assert(dataplane::kBurst <= 64 && dataplane::kBurst <= balancer::IdRouter::kMaxBurst);
  if (gateways_[0] != nullptr || in_use()) read_mail();
  if (gateways_[0] != nullptr) reply_via_gateway(burst);
  if (!in_use()) return burst.empty() ? 0 : ~Mask{0} >> (64 - burst.size());
  now_ = Tick(timers_.now().steady);

  const FlowTable& table = flows_.table();
  std::array<uint32_t, dataplane::kBurst> hashes;
  for (size_t i = 0; i < burst.size(); ++i) {
    hashes[i] = table.hash(burst[i].path.remote, burst[i].path.local);
    table.prefetch_slot(hashes[i]);
  }
  for (size_t i = 0; i < burst.size(); ++i) table.prefetch_flow(hashes[i]);

  Mask left = 0;
  for (size_t i = 0; i < burst.size(); ++i) {
    dataplane::Arrival& arrival = burst[i];
    if (arrival.errand != 0) [[unlikely]] {
      run_errand(arrival);
    } else if (arrival.kind == dataplane::QuicClass::other_port) {
      claim_reply(arrival, hashes[i]);
    } else if (arrival.kind != dataplane::QuicClass::short_header ||
               !claim_short(arrival, hashes[i])) {
      left |= Mask{1} << i;
    }
  }
  return left;
}

// Behind direct server return, the sender is a balancer and the way back does not lead through it.
void Passthrough::reply_via_gateway(std::span<dataplane::Arrival> burst) const {
  for (dataplane::Arrival& arrival : burst) {
    const Neighbours::Mac& mac = *gateways_[arrival.path.remote.address.is_v4()];
    if (mac) arrival.path.hop = {*mac};
  }
}

bool Passthrough::claim_short(dataplane::Arrival& arrival, uint32_t hash) {
  const FlowNumber flow = flows_.table().find(hash, [&](FlowNumber candidate) {
    return flows_.is_from_client(flows_[candidate], arrival.path) &&
           flows_[candidate].has_id(arrival.payload.subspan(1));
  });
  if (flow == kNoFlow) return false;
  flows_[flow].handshaking = false;
  to_server(arrival, flow, /*by_id=*/true);
  return true;
}

void Passthrough::claim_reply(dataplane::Arrival& arrival, uint32_t hash) {
  const uint16_t port = arrival.path.local.port;
  if (port < kCheckPort) return drops_.count(Drop::other_port);
  const FlowNumber number = flows_.find_by_server(hash, arrival.path);
  if (number != kNoFlow) [[likely]] {
    Flow& flow = flows_[number];
    flow.heard_server = true;
    flow.last_seen = now_;
    if (wire::is_long_header(arrival.payload[0])) {
      // Version Negotiation only echoes the client's own choice.
      const auto header = wire::read_invariants(arrival.payload);
      if (header && header->version != wire::Version::negotiation) {
        flows_.learn(number, IdMark(header->scid));
      }
    } else if (!flow.answered && flow.client_went_on) [[unlikely]] {
      // quic-go takes up a secret ID before it has used the first, so the server must vouch for it.
      flows_.mark_answered(number);
    }
    return forwarder_.to_client(arrival, flow);
  }
  if (const unsigned owner = flows_.owner_of(port); owner != courier_.self()) {
    arrival.action = dataplane::Arrival::Action::steer;
    arrival.owner = owner;
    return;
  }
  const auto [first, last] = checks_.equal_range(arrival.path.remote);
  if (port != kCheckPort || first == last) return drops_.count(Drop::other_port);
  for (auto check = first; check != last; ++check) check->second.receive(arrival.payload);
}

// Only a client that heard the server can know its ID (RFC 9000 §8.1).
void Passthrough::to_server(dataplane::Arrival& arrival, FlowNumber number, bool by_id) {
  Flow& flow = flows_[number];
  flow.last_seen = now_;
  if (by_id) {
    flow.set_hop(arrival.path.hop);
    if (!flow.answered && flow.heard_server) [[unlikely]]
      flows_.mark_answered(number);
  } else if (flow.heard_server) {
    flow.client_went_on = true;
  }
  forwarder_.to_server(arrival, flow, flows_.target(flow.server));
}

bool Passthrough::claim_long(dataplane::Arrival& arrival, const wire::Invariants& header) {
  if (!in_use()) return false;
  const Flows::Siblings siblings = flows_.of_client(arrival.path);
  for (const FlowNumber flow : siblings) {
    if (!flows_[flow].has_id(header.dcid)) continue;
    to_server(arrival, flow, /*by_id=*/true);
    return true;
  }
  for (const FlowNumber number : siblings) {
    const Flow& flow = flows_[number];
    const FlowHistory& history = flows_.table().history(number);
    if (history.scid != hash_of(header.scid)) continue;
    if (history.first_dcid == hash_of(header.dcid)) {
      // After the server's Version Negotiation, ours still has its say.
      if (!wire::contains(settings_->versions.acceptable, header.version)) continue;
    } else if (header.scid.empty() && !(flow.handshaking && flow.port == 0) &&
               header.dcid.size() >= IdMark::kMinSize) {
      continue;  // a new connection from an old port, which an empty ID cannot tell apart
    } else if (flow.port == 0) {
      flows_.learn(number, IdMark(header.dcid));  // without NAT, only the client shows it to us
    }
    to_server(arrival, number, /*by_id=*/false);
    return true;
  }
  return false;
}

std::optional<Refusal> Passthrough::accept(const negotiation::FirstFlight& flight, size_t pool) {
  const PassthroughSnapshot::Pool& members = snapshot().pools[pool];
  const auto server = choose_server(flight, members);
  if (!server) {
    // A neighbour may answer before the client tries again.
    const auto hopeful =
        members.maglev.find(0, [&](size_t i) { return members.backends[i]->health.up(); });
    if (hopeful) {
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
  if (flight.proof.kind == negotiation::AddressProof::Kind::retry) flows_.mark_answered(number);
  for (const auto& [payload, ecn] : flight.datagrams) {
    forwarder_.copy_to_server(payload, ecn, flow, flows_.target(flow.server));
  }
  return std::nullopt;
}

std::optional<uint32_t> Passthrough::choose_server(const negotiation::FirstFlight& flight,
                                                   const PassthroughSnapshot::Pool& pool) const {
  const auto usable = [&](size_t index) {
    const QuicBackend& backend = *pool.backends[index];
    return backend.health.up() && flows_.target(backend.number).mac->has_value();
  };
  // A flight that follows a server's Version Negotiation belongs with that server, whatever has
  // become of the pool meanwhile.
  for (const FlowNumber sibling : flows_.of_client(flight.path)) {
    const Flow& flow = flows_[sibling];
    for (size_t i = 0; flow.handshaking && i < pool.backends.size(); ++i) {
      if (pool.backends[i]->number == flow.server && usable(i)) return flow.server;
    }
  }
  const auto index = pool.maglev.find(flows_.stable_hash(flight.path), usable);
  return index ? std::optional(pool.backends[*index]->number) : std::nullopt;
}

void Passthrough::read_mail() {
  for (Note note; courier_.take(note);) {
    // A neighbour is told again, and an ID matters only if its client moves.
    base::had_memory_for([&] {
      note.kind == Note::Kind::neighbour ? neighbours_.read(note) : directory_.read(note);
    });
  }
}

void Passthrough::poll() {
  if (!in_use() && gateways_[0] == nullptr) return;
  const base::Instant now = timers_.now().steady;
  read_mail();
  courier_.retry();
  neighbours_.ask(now);
  if (neighbours_.take_news() && courier_.self() == 0) {
    for (const auto& pool : snapshot().pools) {
      for (const auto& backend : pool.backends) {
        backend->resolved = flows_.target(backend->number).mac->has_value();
      }
    }
  }
  flows_.expire(now);

  const uint64_t forwarded = forwarder_.forwarded();
  if (forwarded != std::exchange(forwarded_before_, forwarded)) last_forwarded_ = now;
  busy_flows_.set(now - last_forwarded_ < kSilence ? flows_.table().size() : 0);
}

base::Instant Passthrough::next_deadline() const {
  if (courier_.backlog() > 0) return timers_.now().steady + kMailRetry;
  return std::min(neighbours_.next_deadline(), flows_.next_deadline());
}

void Passthrough::report(base::MetricSink& sink) const {
  flows_.report(sink);
  forwarder_.report(sink);
  sink.counter("refused_flows_total", "Passthrough flows refused, by reason.",
               {{"reason", "no_server"}}, no_server_.value());
  constexpr std::string_view kHelp = "Datagrams of no known flow whose connection ID had a server.";
  sink.counter("routed_ids_total", kHelp, {{"by", "quic_lb"}}, routed_by_id_.value());
  sink.counter("routed_ids_total", kHelp, {{"by", "table"}}, moved_.value());
}

}  // namespace quicedge::passthrough
