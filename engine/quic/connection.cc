#include "engine/quic/connection.h"

#include "base/out_of_memory.h"

namespace quicedge::engine {

Connection::Connection(Context& context, ConnectionTable& table, Lists& lists,
                       std::unique_ptr<negotiation::FirstFlight> flight)
    : context_(context),
      table_(table),
      lists_(lists),
      first_id_{flight->path.remote, flight->dcid},
      timer_(context.timers, [this] { wake(); }),
      flight_(std::move(flight)) {
  table_.by_first_id[first_id_] = this;
  lists_.half_open.push_back(*this);
  context_.stats.connections.add();
  context_.stats.open_connections.add();
  context_.stats.half_open.add();
}

Connection::~Connection() {
  if (flight_ || transport_) context_.stats.open_connections.subtract();
  transport_.reset();
  table_.by_first_id.erase(first_id_);
  for (const wire::ConnectionId& id : ids_) table_.by_id.erase(id);
  context_.stats.connections.subtract();
  if (!established_) context_.stats.half_open.subtract();
}

void Connection::start(TlsContexts& contexts) {
  const auto flight = std::move(flight_);
  if (!base::had_memory_for([&] {
        transport_ = std::make_unique<ServerTransport>(static_cast<ServerTransport::Owner&>(*this),
                                                       context_);
      })) {
    return end_if(ServerTransport::End{Ending::memory});
  }
  if (draining_) transport_->drain();
  end_if(transport_->start(*flight, contexts));
}

void Connection::receive(const wire::Datagram& datagram) {
  if (transport_ && transport_->awaits_client_hello()) [[unlikely]] {
    // No client may move during the handshake (RFC 9000 §9).
    if (datagram.path.remote != first_id_.client) {
      return context_.drops.count(wire::Drop::unknown_connection);
    }
    await_turn(datagram);
  } else if (transport_) {
    end_if(transport_->receive(datagram));
    wake();
  } else if (!flight_) {
    context_.drops.count(wire::Drop::closed_connection);
    // Repeat the close with backoff (RFC 9000 §10.2.1), and never amplify traffic.
    if (closing_ && datagram.path.on_wire().remote == closing_->path.remote &&
        3 * datagram.payload.size() >= closing_->packet.size() &&
        std::has_single_bit(++closing_->received)) {
      send_close(closing_->path, closing_->packet);
    }
  } else {
    hold(datagram, *flight_);
  }
}

void Connection::hold(const wire::Datagram& datagram, negotiation::FirstFlight& flight) {
  if (flight.datagrams.size() >= negotiation::FirstFlight::kMaxDatagrams / 2) {
    context_.drops.count(wire::Drop::flight_limit);
  } else if (!base::had_memory_for([&] {
               flight.datagrams.push_back({wire::to_buffer(datagram.payload), datagram.ecn});
             })) {
    context_.drops.count(wire::Drop::no_memory);
  }
}

void Connection::await_turn(const wire::Datagram& datagram) {
  if (!second_flight_) {
    if (!base::had_memory_for(
            [&] { second_flight_ = std::make_unique<negotiation::FirstFlight>(); })) {
      return context_.drops.count(wire::Drop::no_memory);
    }
    second_flight_->path = datagram.path;
    turn_.unlink();
    lists_.resuming.push_back(*this);
  }
  hold(datagram, *second_flight_);
}

void Connection::resume() {
  const auto flight = std::move(second_flight_);
  for (const auto& [payload, ecn] : flight->datagrams) {
    if (transport_) end_if(transport_->receive({flight->path, ecn, payload}));
  }
}

bool Connection::service() {
  turn_.unlink();
  if (transport_) end_if(transport_->flush());
  if (!transport_ && !closing_) return false;
  timer_.set(transport_ ? transport_->deadline() : closing_->until);
  return transport_ || context_.timers.now().steady < closing_->until;
}

void Connection::drain() {
  draining_ = true;
  if (!transport_) return;
  transport_->drain();
  wake();
}

void Connection::shut_down() {
  if (transport_) end_if(transport_->shutdown());
}

bool Connection::abandon() {
  if (transport_) end_if(ServerTransport::End{Ending::evicted});
  return !flight_;
}

void Connection::shed(Ending cause) {
  end_if(transport_->overload(cause));
  wake();
}

void Connection::end_if(const std::optional<ServerTransport::End>& end) {
  if (!end) return;
  context_.stats.endings[static_cast<size_t>(end->cause)].add();
  context_.stats.open_connections.subtract();

  if (transport_) transport_->report(*end);
  if (end->close || end->is_by_peer()) linger(*end);
  transport_.reset();
}

// The closing state is kept here, so that ngtcp2's memory can be freed at once.
void Connection::linger(const ServerTransport::End& end) {
  const base::Instant until = context_.timers.now().steady + 3 * transport_->probe_timeout();
  std::array<uint8_t, wire::kMinInitialDatagram> space;
  wire::Path path;
  const wire::Bytes packet(space.data(),
                           end.close ? transport_->write_close(*end.close, path, space) : 0);
  send_close(path, packet);  // first, so that it is sent even if storing it fails
  base::had_memory_for(
      [&] { closing_ = std::make_unique<Closing>(Closing{until, path, wire::to_buffer(packet)}); });
}

void Connection::send_close(const wire::Path& path, wire::Bytes packet) {
  if (!packet.empty() && !wire::send_copy(context_.sink, path, packet)) {
    context_.drops.count(wire::Drop::no_buffer);
  }
}

void Connection::wake() {
  if (!turn_.is_linked()) lists_.ready.push_back(*this);
}

void Connection::add_id(const wire::ConnectionId& id) {
  ids_.push_back(id);
  table_.by_id[id] = this;
}

void Connection::retire_id(const wire::ConnectionId& id) {
  std::erase(ids_, id);
  table_.by_id.erase(id);
}

void Connection::on_established() {
  established_ = true;
  membership_.unlink();
  lists_.established.push_back(*this);
  context_.stats.half_open.subtract();
}

}  // namespace quicedge::engine
