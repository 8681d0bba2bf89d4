#include "passthrough/flows.h"

#include "wire/writer.h"

namespace quicedge::passthrough {
namespace {

using namespace std::chrono_literals;

constexpr base::Duration kUnansweredTimeout = 10s;
constexpr size_t kSweepStep = 256;
constexpr base::Duration kSweepRound = 500ms;
constexpr base::Duration kShortestSweepPause = 1ms;
// Ports are tried at random: at least this many before an unanswered flow is evicted for its port.
constexpr unsigned kTriesBeforeEviction = 8;
constexpr unsigned kMaxTries = 128;
// RSS gives a worker one port in as many as there are workers, so this many rarely miss.
constexpr unsigned kDrawsPerWorker = 4;

constexpr unsigned kEvictionSample = 32;
// A flow that has sent this many, and is still sending, is never evicted.
constexpr unsigned kPacketsOfABusyFlow = 16;

}  // namespace

void Flows::configure(const PassthroughSnapshot& snapshot,
                      const negotiation::AdmissionSettings& limits, Neighbours& neighbours) {
  seed_ = snapshot.seed;
  max_flows_ = limits.max_flows;
  max_unanswered_flows_ = limits.max_unanswered_flows;
  prefix_flows_ = limits.prefix_flows;
  max_sockets_ = std::max<size_t>(limits.max_local_flows / workers_, 1);
  if (!snapshot.pools.empty()) answered_by_prefix_.resize(kPrefixSlots);
  // Servers may block the same source ports as we do.
  reserved_ports_ = limits.blocked_source_ports;
  reserved_ports_.push_back(kCheckPort);
  reserved_ports_.push_back(link_.gue_port());
  for (const wire::Endpoint& listener : link_.listeners()) reserved_ports_.push_back(listener.port);
  std::ranges::sort(reserved_ports_);

  forget_removed_servers(snapshot);
  for (const auto& [index, pool] : snapshot.pools) {
    for (const auto& destination : pool.destinations) {
      if (destination->number >= targets_.size()) targets_.resize(destination->number + 1);
      targets_[destination->number] = {destination, &neighbours.mac_of(*destination),
                                       pool.pool->settings().quic.idle_timeout};
    }
  }
}

// A removed server stays for as long as any worker has a flow to it, whose client may migrate here.
void Flows::forget_removed_servers(const PassthroughSnapshot& snapshot) {
  std::vector<bool> listed(targets_.size());
  for (const auto& [index, pool] : snapshot.pools) {
    for (const auto& destination : pool.destinations) {
      if (destination->number < listed.size()) listed[destination->number] = true;
    }
  }
  for (size_t number = 0; number < targets_.size(); ++number) {
    if (knows(number) && !listed[number] && targets_[number].destination->flows() == 0) {
      targets_[number] = {};
    }
  }
}

std::set<wire::IpAddress> Flows::next_hops() const {
  std::set<wire::IpAddress> hops;
  for (const Target& target : targets_) {
    if (target.destination) hops.insert(target.destination->next_hop);
  }
  return hops;
}

Flows::Siblings Flows::of_client(const wire::Path& path) const {
  Siblings siblings;
  table_.find(table_.hash(path.remote, path.local), [&](FlowNumber flow) {
    if (is_from_client(table_[flow], path)) siblings.flows[siblings.count++] = flow;
    return siblings.count == kMaxSiblings;
  });
  return siblings;
}

uint64_t Flows::stable_hash(const wire::Path& path) const {
  std::array<uint8_t, 2 * sizeof(wire::Endpoint)> space;
  wire::Writer out(space);
  for (const wire::Endpoint* end : {&path.remote, &path.local}) {
    out.bytes(end->address.bytes());
    out.u16(end->port);
  }
  return balancer::stable_hash(out.written(), seed_);
}

FlowNumber Flows::find_or_open(const wire::Path& path, uint32_t server, Tick now) {
  Destination& destination = *targets_[server].destination;
  const Siblings siblings = of_client(path);
  for (const FlowNumber sibling : siblings) {
    if (targets_[table_[sibling].server].destination->same_server(destination)) return sibling;
  }
  const auto refuse = [](base::Counter& cause) {
    cause.add();
    return kNoFlow;
  };
  if (siblings.count == kMaxSiblings) return refuse(counters_.over_siblings);
  if (!make_room(now)) return refuse(counters_.over_flows);

  const auto& listeners = link_.listeners();
  Flow flow{.client = path.remote, .server = server, .last_seen = now};
  flow.listener = std::ranges::find(listeners, path.local) - listeners.begin();
  flow.set_hop(path.hop);
  FlowNumber added = kNoFlow;
  const bool had_memory = base::had_memory_for([&] {
    if (destination.method.forward != balancer::Forward::nat) {
      flow.heard_server = true;  // its replies do not come through us
      added = add(flow, nullptr);
    } else if (!is_local(flow)) {
      if (bind(flow, stable_hash(path))) added = add(flow, nullptr);
    } else if (auto socket = open_socket(destination.address)) {
      flow.port = socket->port();
      added = add(flow, std::move(socket));
    }
  });
  if (added == kNoFlow) return refuse(had_memory ? counters_.over_ports : counters_.over_memory);
  // This client's datagrams are steered here only while the table says so.
  if (inherited_ && inherited_->worker_for(path) == self_) {
    inherited_->hold(path);
    table_.history(added).inherited = true;
  }
  destination.counters[self_].flows.add();
  destination.counters[self_].opened.add();
  return added;
}

bool Flows::make_room(Tick now) {
  const bool full = table_.size() >= max_flows_;
  if (!full && table_.unanswered() < max_unanswered_flows_) return true;
  // If forged flows count as answered, the few unanswered ones are real clients in mid-handshake.
  FlowNumber victim = full && table_.unanswered() < table_.size() / 4 ? least_proven(now) : kNoFlow;
  if (victim == kNoFlow) victim = table_.oldest_unanswered();
  if (victim != kNoFlow) close(victim, counters_.evicted);
  return victim != kNoFlow;
}

// With direct server return we never see the server's packets, so a forger's flow looks answered.
// But each packet costs the forger, so the flow that has sent fewest goes, and of those the oldest.
FlowNumber Flows::least_proven(Tick now) {
  const auto rank = [&](FlowNumber number) {
    return std::pair(table_[number].packets, -(now - table_[number].last_seen));
  };
  FlowNumber victim = kNoFlow;
  for (unsigned i = 0; i < kEvictionSample; ++i) {
    const FlowNumber number = kNoFlow + 1 + sampler_() % (table_.end() - kNoFlow - 1);
    const Flow& flow = table_[number];
    if (!flow.live || !flow.answered || flow.port != 0 || flow.proven) continue;
    if (flow.packets >= kPacketsOfABusyFlow && now - flow.last_seen < kUnansweredTimeout) continue;
    if (victim == kNoFlow || rank(number) < rank(victim)) victim = number;
  }
  return victim;
}

uint32_t& Flows::answered_in_prefix(const Flow& flow) {
  return answered_by_prefix_[prefix_hash_(flow.client.address.network().octets) % kPrefixSlots];
}

void Flows::mark_answered(FlowNumber flow) {
  if (table_[flow].answered) return;
  uint32_t& count = answered_in_prefix(table_[flow]);
  const bool local = is_local(table_[flow]);
  if (count >= prefix_flows_ || (local && 2 * count >= max_sockets_)) return;
  ++count;
  table_.mark_answered(flow);
  if (local) sockets_.mark_answered(flow);
}

// A port that is this worker's toward the flow's server, or kCheckPort if none was found.
uint16_t Flows::own_port(const Flow& flow, uint32_t draw) const {
  wire::Path back = server_path(flow);
  if (!rss_ || !rss_->queue_of(back)) {
    return kCheckPort + self_ +
           draw % ((UINT16_MAX - kCheckPort - self_) / workers_ + 1) * workers_;
  }
  std::minstd_rand ports(draw);
  for (unsigned tries = 0; tries < kDrawsPerWorker * workers_; ++tries) {
    back.local.port = kCheckPort + 1 + ports() % (UINT16_MAX - kCheckPort);
    if (owner_of(back) == self_) return back.local.port;
  }
  return kCheckPort;
}

// The candidates derive from the client's address, so that after a
// restart the client most likely gets the same port.
bool Flows::bind(Flow& flow, uint64_t seed) {
  const Destination& destination = *targets_[flow.server].destination;
  if (destination.sources.empty()) return false;  // an upgrade has removed them
  FlowNumber victim = kNoFlow;
  for (uint8_t tries = 0; tries < kMaxTries; ++tries) {
    if (victim != kNoFlow && tries >= kTriesBeforeEviction) break;
    const uint64_t draw = balancer::stable_hash({&tries, 1}, seed);
    flow.source = destination.sources[(draw >> 32) % destination.sources.size()];
    flow.port = own_port(flow, static_cast<uint32_t>(draw));
    if (std::ranges::binary_search(reserved_ports_, flow.port)) continue;

    const wire::Path back = server_path(flow);
    if (inherited_elsewhere(back)) continue;
    const uint32_t hash = table_.hash(back.remote, back.local);
    const FlowNumber holder = find_by_server(hash, back);
    if (holder == kNoFlow) return true;
    const auto age = [&](FlowNumber other) { return flow.last_seen - table_[other].last_seen; };
    if (!table_[holder].answered && (victim == kNoFlow || age(holder) > age(victim))) {
      victim = holder;
    }
  }
  if (victim == kNoFlow) return false;
  flow.source = table_[victim].source;
  flow.port = table_[victim].port;
  close(victim, counters_.evicted);
  return true;
}

std::unique_ptr<LocalSocket> Flows::open_socket(const wire::Endpoint& server) {
  if (sockets_.size() < max_sockets_) {
    if (auto socket = LocalSocket::open(poller_, server)) return socket;
  }
  const FlowNumber victim = sockets_.oldest_unanswered();
  if (victim == kNoFlow) return nullptr;
  close(victim, counters_.evicted);
  return LocalSocket::open(poller_, server);
}

FlowNumber Flows::add(const Flow& flow, std::unique_ptr<LocalSocket> socket) {
  const uint32_t client_hash = table_.hash(flow.client, link_.listeners()[flow.listener]);
  const wire::Path back = server_path(flow);
  // No frame from the device is to pass for a local server's reply.
  const FlowNumber added = table_.add(
      flow, client_hash, is_local(flow) ? ~client_hash : table_.hash(back.remote, back.local));
  try {
    if (socket) sockets_.add(added, std::move(socket));
  } catch (const std::bad_alloc&) {
    table_.remove(added);
    throw;
  }
  return added;
}

void Flows::learn(FlowNumber flow, IdMark id) {
  auto& ids = table_[flow].ids;
  if (!id || std::ranges::find(ids, id) != ids.end() || !directory_.has_room()) return;
  if (!directory_.add(id, table_[flow].server)) return;
  if (ids.back()) directory_.remove(ids.back());
  std::shift_right(ids.begin(), ids.end(), 1);
  ids.front() = id;
}

void Flows::close(FlowNumber flow, base::Counter& cause) {
  if (const auto record = table_[flow].recorded ? records_.find(flow) : records_.end();
      record != records_.end()) {
    log_end(flow, record->second, &cause == &counters_.evicted ? "evicted" : "idle");
    records_.erase(record);
  }
  if (table_.history(flow).inherited) {
    inherited_->release(client_path(table_[flow]));
    if (table_[flow].port != 0) inherited_->release(server_path(table_[flow]));
  }
  if (table_[flow].answered) --answered_in_prefix(table_[flow]);
  for (const IdMark id : table_[flow].ids) {
    if (id) directory_.remove(id);
  }
  targets_[table_[flow].server].destination->counters[self_].flows.subtract();
  if (is_local(table_[flow])) sockets_.remove(flow);
  table_.remove(flow);
  cause.add();
}

// The table is swept a part at a time, so that a datagram only has to record its time.
void Flows::expire(base::Instant now) {
  if (now >= next_deadline()) {
    const Tick tick(now);
    for (size_t step = 0; step < std::min<size_t>(kSweepStep, table_.end()); ++step) {
      if (++sweep_at_ >= table_.end()) sweep_at_ = kNoFlow + 1;
      const Flow& flow = table_[sweep_at_];
      if (!flow.live) continue;
      const base::Duration timeout = targets_[flow.server].idle_timeout;
      if (tick - flow.last_seen >=
          (flow.answered ? timeout : std::min(timeout, kUnansweredTimeout)))
        close(sweep_at_, counters_.expired);
    }
    const int64_t steps = table_.end() / kSweepStep + 1;
    next_sweep_ = now + std::max(kSweepRound / steps, kShortestSweepPause);
  }
  if (inherited_ && inherited_->empty()) inherited_.reset();
  counters_.unanswered.set(table_.unanswered());
  counters_.sockets.set(sockets_.size());
}

void Flows::report(base::MetricSink& sink) const {
  sink.gauge("unanswered_flows", "Passthrough flows whose client has not yet answered its server.",
             {}, counters_.unanswered.value());
  sink.gauge("local_flows", "Passthrough flows to servers on this host, each with a socket.", {},
             counters_.sockets.value());
  sink.counter("expired_flows_total", "Passthrough flows that reached their idle timeout.", {},
               counters_.expired.value());
  sink.counter("evicted_flows_total", "Unanswered flows evicted to make room for new ones.", {},
               counters_.evicted.value());
  const auto refused = [&](std::string_view reason, const base::Counter& counter) {
    sink.counter("refused_flows_total", "Passthrough flows refused, by reason.",
                 {{"reason", reason}}, counter.value());
  };
  refused("max_flows", counters_.over_flows);
  refused("no_port", counters_.over_ports);
  refused("client_port", counters_.over_siblings);
  refused("no_memory", counters_.over_memory);
}

}  // namespace quicedge::passthrough
