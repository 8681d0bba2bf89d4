#include "negotiation/flight_table.h"

namespace quicedge::negotiation {

uint64_t FlightTable::key(const wire::Path& path, wire::Bytes scid) const {
  std::array<uint8_t, 2 * sizeof(wire::Endpoint) + wire::ConnectionId::kMaxSize> space;
  wire::Writer out(space);
  for (const wire::Endpoint* end : {&path.remote, &path.local}) {
    out.bytes(end->address.bytes());
    out.u16(end->port);
  }
  out.bytes(scid);
  return hash_(out.written());
}

void FlightTable::put(std::unique_ptr<FirstFlight> flight, const AdmissionSettings& bounds) {
  const uint64_t flight_key = key(flight->path, flight->scid.bytes());
  const size_t memory = flight->memory();
  const bool validated = flight->proof.kind != AddressProof::Kind::none;
  // Spliced into its queue last, so that a failed allocation leaves the table unchanged.
  Queue added;
  added.push_back({std::move(flight), flight_key, memory, validated});
  const auto [slot, is_first] = index_.try_emplace(flight_key, 1, added.begin());
  auto& siblings = slot->second;
  if (!is_first) siblings.push_back(added.begin());
  Queue& queue = validated ? validated_ : unvalidated_;
  queue.splice(queue.end(), added);
  bytes_ += memory;
  if (siblings.size() > kMaxSiblings) evict(siblings.front(), wire::Drop::flight_limit);
  while (size() > bounds.max_flights || bytes_ > bounds.max_flight_bytes) {
    evict((unvalidated_.empty() ? validated_ : unvalidated_).begin(), wire::Drop::flight_limit);
  }
}

void FlightTable::expire(base::Instant now, const AdmissionSettings& bounds) {
  for (Queue* queue : {&unvalidated_, &validated_}) {
    while (!queue->empty() && queue->front().flight->last_arrival + bounds.flight_timeout <= now) {
      evict(queue->begin(), wire::Drop::flight_expired);
    }
  }
}

base::Instant FlightTable::next_expiry(const AdmissionSettings& bounds) const {
  base::Instant next = base::kNever;
  for (const Queue* queue : {&unvalidated_, &validated_}) {
    if (queue->empty()) continue;
    next = std::min(next, queue->front().flight->last_arrival + bounds.flight_timeout);
  }
  return next;
}

std::unique_ptr<FirstFlight> FlightTable::remove(Queue::iterator entry) {
  const auto siblings = index_.find(entry->key);
  std::erase_if(siblings->second, [&](Queue::iterator other) { return &*other == &*entry; });
  if (siblings->second.empty()) index_.erase(siblings);
  bytes_ -= entry->bytes;
  auto flight = std::move(entry->flight);
  (entry->validated ? validated_ : unvalidated_).erase(entry);
  return flight;
}

void FlightTable::evict(Queue::iterator entry, wire::Drop reason) {
  drops_.count(reason, remove(entry)->datagrams.size());
}

}  // namespace quicedge::negotiation
