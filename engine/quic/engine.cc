#include "engine/quic/engine.h"

#include "engine/quic/connection.h"
#include "engine/shedding.h"

namespace quicedge::engine {

struct Engine::State {
  Context& context;
  TlsContexts tls;
  ConnectionTable table;
  Connection::Lists lists;                   // they own the connections
  Connection::Queue validated, unvalidated;  // handshakes to start, in this order
  size_t backlog = 0;
  std::optional<uint64_t> alarms_seen = 0;
  base::Instant next_shedding;

  // Shedding looks at every connection, so it gets a bounded share of the time.
  void shed_if_alarmed() {
    const base::Instant now = context.timers.now().steady;
    const uint64_t alarms = context.budget->alarms();
    if (alarms == alarms_seen || now < next_shedding) return;
    if (!base::had_memory_for([this] { shed(); })) return;
    alarms_seen = alarms;
    next_shedding = now + std::chrono::microseconds(context.stats.connections.value());
  }

  void shed() {
    std::vector<Sheddable*> all;
    for (Connection::All* list : {&lists.half_open, &lists.established}) {
      for (Connection& connection : *list) all.push_back(&connection);
    }
    if (context.add_tcp_connections) context.add_tcp_connections(all);
    shed_memory(all, *context.budget, context.settings->limits);
  }

  static void serve(Connection& connection) {
    if (!connection.service()) delete &connection;
  }
};

Engine::Engine(Context& context) : state_(new State{context}) {}

Engine::~Engine() {
  for (Connection::All* list : {&state_->lists.half_open, &state_->lists.established}) {
    list->clear_and_dispose([](Connection* connection) {
      connection->shut_down();
      delete connection;
    });
  }
}

bool Engine::deliver(const wire::Datagram& datagram, wire::Bytes dcid) {
  const ConnectionTable& table = state_->table;
  const wire::ConnectionId id(dcid);
  Connection* connection = nullptr;
  if (id.size() == crypto::IdIssuer::kIdSize) {
    if (const auto found = table.by_id.find(id); found != table.by_id.end()) {
      connection = found->second;
    }
  }
  if (connection == nullptr && wire::is_long_header(datagram.payload[0])) {
    const auto found = table.by_first_id.find({datagram.path.remote, id});
    if (found != table.by_first_id.end()) connection = found->second;
  }
  if (connection != nullptr) connection->receive(datagram);
  return connection != nullptr;
}

void Engine::accept(std::unique_ptr<negotiation::FirstFlight> flight) {
  State& state = *state_;
  // A flight's last datagram may carry a later ID, so deliver() has not looked up its first ID.
  if (state.table.by_first_id.contains({flight->path.remote, flight->dcid})) return;
  const bool validated = flight->proof.kind != negotiation::AddressProof::Kind::none;
  auto* connection = new Connection(state.context, state.table, state.lists, std::move(flight));
  Connection::Queue& waiting = validated ? state.validated : state.unvalidated;
  waiting.push_back(*connection);
  ++state.backlog;
  // A client that has the listener's acknowledgement already sends to the ID in it.
  if (const auto& id = connection->flight().server_id) connection->add_id(*id);
}

void Engine::evict_half_open() {
  Connection::All& half_open = state_->lists.half_open;
  if (!half_open.empty() && half_open.front().abandon()) delete &half_open.front();
}

void Engine::withdraw_unproven(const std::function<bool(const negotiation::FirstFlight&)>& answer) {
  state_->unvalidated.remove_and_dispose_if(
      [&](const Connection& waiting) { return answer(waiting.flight()); },
      [this](Connection* answered) {
        delete answered;
        --state_->backlog;
      });
}

void Engine::recheck_memory() {
  state_->alarms_seen.reset();
}

bool Engine::poll(size_t handshakes) {
  State& state = *state_;
  state.shed_if_alarmed();
  if (!busy()) return false;

  Connection::Queue due;
  due.swap(state.lists.ready);
  while (!due.empty()) {
    Connection& connection = due.front();
    due.pop_front();
    State::serve(connection);
  }

  // Second ClientHellos come first, but leave some of the turn to new clients.
  const size_t kept = state.backlog > 0 ? handshakes / 2 : 0;
  for (; handshakes > kept && !state.lists.resuming.empty(); --handshakes) {
    Connection& connection = state.lists.resuming.front();
    connection.resume();
    State::serve(connection);
  }
  for (; handshakes > 0 && state.backlog > 0; --handshakes, --state.backlog) {
    Connection::Queue& waiting = state.validated.empty() ? state.unvalidated : state.validated;
    Connection& connection = waiting.front();
    waiting.pop_front();
    connection.start(state.tls);
    State::serve(connection);
  }
  if (state.backlog > 0 || !state.lists.resuming.empty()) {
    state.context.stats.deferred_handshakes.add();
  }
  return true;
}

bool Engine::busy() const {
  return !state_->lists.ready.empty() || has_handshakes();
}

bool Engine::has_handshakes() const {
  return !state_->lists.resuming.empty() || state_->backlog > 0;
}

size_t Engine::backlog() const {
  return state_->backlog;
}

void Engine::drain() {
  for (Connection& connection : state_->lists.half_open) connection.drain();
  for (Connection& connection : state_->lists.established) connection.drain();
}

void Engine::announce_connections() const {
  for (const Connection& connection : state_->lists.established) connection.announce();
}

}  // namespace quicedge::engine
