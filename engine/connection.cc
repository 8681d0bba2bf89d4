#include "engine/connection.h"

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
  transport_.reset();
  table_.by_first_id.erase(first_id_);
  for (const wire::ConnectionId& id : ids_) table_.by_id.erase(id);
  context_.stats.connections.subtract();
  if (!closing_) context_.stats.open_connections.subtract();
  if (!established_) context_.stats.half_open.subtract();
}

void Connection::start(SSL_CTX* tls_context) {
  const auto flight = std::move(flight_);
  transport_ = std::make_unique<ServerTransport>(static_cast<Owner&>(*this), context_);
  if (draining_) transport_->drain();
  end_if(transport_->start(*flight, tls_context));
}

void Connection::receive(const wire::Datagram& datagram) {
  if (transport_) {
    end_if(transport_->receive(datagram));
    wake();
  } else if (closing_) {
    context_.drops.count(wire::Drop::closed_connection);
    // Ever more rarely (§10.2.1), and never as an amplifier.
    if (datagram.path.remote == closing_->path.remote &&
        3 * datagram.payload.size() >= closing_->packet.size() &&
        std::has_single_bit(++closing_->received)) {
      send_close();
    }
  } else if (flight_->datagrams.size() < negotiation::FirstFlight::kMaxDatagrams / 2) {
    flight_->datagrams.push_back({wire::to_buffer(datagram.payload), datagram.ecn});
  } else {
    context_.drops.count(wire::Drop::flight_limit);
  }
}

bool Connection::service() {
  if (transport_) end_if(transport_->flush());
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
  if (transport_) end_if(ServerTransport::shutdown());
}

bool Connection::abandon() {
  if (transport_) end_if(ServerTransport::End{Ending::evicted});
  return !flight_;
}

void Connection::end_if(const std::optional<ServerTransport::End>& end) {
  if (!end) return;
  context_.stats.endings[static_cast<size_t>(end->cause)].add();
  context_.stats.open_connections.subtract();

  // The closing state is kept here: ngtcp2 1.11 does not always enter its own.
  closing_ = std::make_unique<Closing>(Closing{.until = context_.timers.now().steady});
  if (end->close || end->cause == Ending::peer) closing_->until += 3 * transport_->probe_timeout();
  if (end->close) {
    std::array<uint8_t, wire::kMinInitialDatagram> space;
    const size_t size = transport_->write_close(*end->close, closing_->path, space);
    closing_->packet.assign(space.begin(), space.begin() + size);
    send_close();
  }
  transport_.reset();
}

void Connection::send_close() {
  if (closing_->packet.empty()) return;
  const wire::MutableBytes space = context_.sink.reserve();
  if (space.size() < closing_->packet.size()) return context_.drops.count(wire::Drop::no_buffer);
  std::ranges::copy(closing_->packet, space.begin());
  context_.sink.send(closing_->path, wire::Ecn::not_ect, closing_->packet.size());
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
