// The part of Passthrough for datagrams that match no flow: QUIC-LB §4.2, steps 1, 3 and 4.
#include <bit>

#include "dataplane/frame/parser.h"
#include "passthrough/passthrough.h"

namespace quicedge::passthrough {
namespace {

using dataplane::Arrival;
using dataplane::Disposition;
using wire::Drop;

// A flow with more IDs than it can remember would otherwise replace one with every datagram.
constexpr base::Duration kNewIdInterval = std::chrono::seconds(1);

// The steer tag of a datagram on its way to the worker that owns its directory entry, and back.
struct Lookup {
  // After a query_with_fallback, an unknown ID comes back too, to be routed by its address.
  enum Kind : uint32_t { none, query, query_with_fallback, answer };

  Kind kind : 2;
  uint32_t id_size : 5;  // in an answer; zero if the ID is unknown
  uint32_t number : 25;  // the worker that asks, or the server
};

Disposition steer(unsigned worker, Lookup lookup) {
  return Disposition::steer(worker, std::bit_cast<uint32_t>(lookup));
}

// In a short header, it runs on to the datagram's end.
wire::Bytes dcid_of(const Arrival& arrival) {
  const wire::Bytes packet = arrival.payload;
  return wire::is_long_header(packet[0]) ? packet.subspan(6, packet[5]) : packet.subspan(1);
}

}  // namespace

void Passthrough::route_by_connection_id(std::span<Arrival> burst) {
  static_assert(dataplane::kBurst <= balancer::IdRouter::kMaxBurst);
  std::array<Arrival*, dataplane::kBurst> arrivals;
  std::array<wire::Bytes, dataplane::kBurst> ids;
  size_t count = 0;
  for (Arrival& arrival : burst) {
    if (arrival.disposition.is_routed()) continue;
    if (flows_.has_inherited()) [[unlikely]] {
      if (const auto home = flows_.inherited_elsewhere(arrival.path)) {
        arrival.disposition = Disposition::steer(*home);
        continue;
      }
    }
    arrivals[count] = &arrival;
    ids[count++] = dcid_of(arrival);
  }
  std::array<std::optional<balancer::IdRouter::Found>, dataplane::kBurst> found;
  snapshot_->id_router.route(std::span(ids).first(count), found);

  for (size_t i = 0; i < count; ++i) {
    Arrival& arrival = *arrivals[i];
    if (!found[i]) {
      arrival.disposition = route_by_directory(arrival);
      continue;
    }
    routed_by_id_.add();
    const Target& target = flows_.target(found[i]->server);
    if (target.destination->method.forward != balancer::Forward::nat) {
      arrival.disposition = forwarder_.to_server(arrival, target);
    } else {
      arrival.disposition = open_by_server_id(arrival, *found[i]);
    }
  }
}

Disposition Passthrough::open_by_server_id(Arrival& arrival,
                                           const balancer::IdRouter::Found& found) {
  const auto [disposition, flow] = route_to(arrival, found.server);
  if (flow != kNoFlow && may_take_new_id(flow)) {
    flows_.learn(flow, IdMark(dcid_of(arrival), found.id_size));
  }
  return disposition;
}

Disposition Passthrough::route_by_directory(Arrival& arrival) {
  const Flows::Siblings siblings = flows_.of_client(arrival.path);
  const IdMark head(dcid_of(arrival), IdMark::kMinSize);
  if (!head || arrival.steered || (siblings.count > 0 && !may_take_new_id(siblings.flows[0]))) {
    return route_by_address(arrival, siblings);
  }
  const unsigned owner = directory_.owner_of(head);
  if (owner == self_) return finish_lookup(arrival, directory_.shard().find(dcid_of(arrival)));
  return steer(owner, {siblings.count > 0 ? Lookup::query_with_fallback : Lookup::query, 0, self_});
}

// The datagram goes back, so that the flow lives on the worker where the client now arrives.
Disposition Passthrough::continue_lookup(Arrival& arrival) {
  const auto lookup = std::bit_cast<Lookup>(arrival.steer_tag);
  if (lookup.kind == Lookup::answer) {
    if (lookup.id_size == 0) return finish_lookup(arrival, std::nullopt);
    return finish_lookup(arrival, KnownId{lookup.number, lookup.id_size});
  }
  const auto known = directory_.shard().find(dcid_of(arrival));
  if (!known && lookup.kind == Lookup::query)
    return dataplane::drop(drops_, Drop::unknown_connection);
  const auto [server, id_size] = known.value_or(KnownId{});
  return steer(lookup.number, {Lookup::answer, static_cast<uint32_t>(id_size), server});
}

Disposition Passthrough::finish_lookup(Arrival& arrival, const std::optional<KnownId>& known) {
  const wire::Bytes id = dcid_of(arrival);
  if (known && flows_.knows(known->server)) {
    moved_.add();
    const auto [disposition, flow] = route_to(arrival, known->server);
    if (flow != kNoFlow) flows_.learn(flow, IdMark(id, known->id_size));
    return disposition;
  }
  // The client has switched to an ID from an encrypted NEW_CONNECTION_ID frame. Every server that
  // we know of gives all its IDs one length; with any other, the client's address still routes it.
  const Flows::Siblings siblings = flows_.of_client(arrival.path);
  if (const FlowNumber only = siblings.flows[0]; siblings.count == 1 && flows_[only].answered) {
    flows_.learn(only, IdMark(id, flows_[only].ids[0].size()));
  }
  return route_by_address(arrival, siblings);
}

// If one client port has flows to several servers, each gets a copy, and only one can decrypt it.
Disposition Passthrough::route_by_address(Arrival& arrival, const Flows::Siblings& siblings) {
  if (siblings.count == 0) return dataplane::drop(drops_, Drop::unknown_connection);
  for (const FlowNumber number : std::span(siblings.flows).subspan(1, siblings.count - 1)) {
    flows_[number].last_seen = now_;
    forwarder_.copy_to_server(arrival.payload, arrival.ecn, number);
  }
  // If the server's ID is too short to track, or we never see it, the address is the only evidence.
  const FlowNumber first = siblings.flows[0];
  return to_server(arrival, first, /*by_id=*/!flows_[first].ids[0] || flows_[first].port == 0);
}

std::pair<Disposition, FlowNumber> Passthrough::route_to(Arrival& arrival, uint32_t server) {
  const size_t before = flows_.of_client(arrival.path).count;
  const FlowNumber flow = flows_.find_or_open(arrival.path, server, now_);
  if (flow == kNoFlow) return {dataplane::drop(drops_, Drop::flow_limit), kNoFlow};
  if (tracer_.is_active() && before == 0) [[unlikely]]
    flows_.announce(flow, "path_change", {}, {});
  return {to_server(arrival, flow, /*by_id=*/before > 0), flow};
}

bool Passthrough::may_take_new_id(FlowNumber flow) {
  Tick& last = flows_.table().history(flow).last_new_id;
  if (now_ - last < kNewIdInterval) return false;
  last = now_;
  return true;
}

}  // namespace quicedge::passthrough
