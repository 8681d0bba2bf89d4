// The part of Dispatcher that takes over from an old process, and hands over to a new one.
#include "edge/dispatcher.h"
#include "edge/tcp_front.h"

namespace quicedge::edge {

void Dispatcher::save(SavedState& out) const {
  passthrough_.save(out.flows);
  listener_.flights().for_each([&](const negotiation::FirstFlight& flight) {
    if (flight.server_id) return;          // its client sends to an ID of ours, and so will find us
    if (flight.path.is_proxied()) return;  // its client will send it again
    for (const auto& [payload, ecn] : flight.datagrams)
      out.first_flights.push_back({flight.path, ecn, payload});
  });
}

void Dispatcher::restore(const SavedState& saved,
                         std::span<const std::shared_ptr<passthrough::Destination>> destinations,
                         const std::shared_ptr<passthrough::InheritedFlows>& inherited,
                         const base::Now& now) {
  timers_.set_now(now);
  passthrough_.restore(saved.flows, destinations, inherited);
  // Every worker holds every flight, since any of them may get the rest.
  std::array<uint8_t, wire::kMinInitialDatagram> unsent;
  for (const auto& [path, ecn, payload] : saved.first_flights)
    listener_.receive({path, ecn, payload}, unsent, now);
}

void Dispatcher::retire() {
  retired_ = true;
  passthrough_.retire();
  engine_.drain();
  if (tcp_) tcp_->retire();
}

std::optional<dataplane::Disposition> Dispatcher::to_old_process(
    const crypto::IdIssuer::Owner& owner) const {
  const auto index = old_processes_.find(owner.process());
  return index ? std::optional(Disposition::to_old_process(*index, owner.worker)) : std::nullopt;
}

// An old process or a peer has kept nothing of a client that it only sent a Retry packet.
bool Dispatcher::answers_retry(const Arrival& arrival) {
  const auto packet = wire::read_long_packet(arrival.payload);
  return packet && admission_.peek_at_token(*packet, arrival.path.remote, timers_.now().wall) ==
                       negotiation::AddressProof::Kind::retry;
}

}  // namespace quicedge::edge
